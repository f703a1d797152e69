#!/usr/bin/env bash
# Fuzzes a parser with libFuzzer, AddressSanitizer and UndefinedBehaviorSanitizer, in build-fuzz/.
# Needs clang-19, libclang-rt-19-dev, and build/ as tests/run.sh leaves it.
# Keep each finding as a test.
#
#   tests/fuzz/run.sh log|checkpoint [SECONDS]
set -euo pipefail
cd "$(dirname "$0")/../.."
parser=${1:?name a parser: log or checkpoint}

cmake -S . -B build-fuzz -G Ninja -DCMAKE_C_COMPILER=clang-19 -DCMAKE_CXX_COMPILER=clang++-19 \
  -DCMAKE_BUILD_TYPE=Fuzz -DCMAKE_CXX_FLAGS_FUZZ="-O1 -gline-tables-only" \
  -DFLEXPLORE_BUILD_APPS=OFF -DFLEXPLORE_BUILD_TESTS=ON -DFLEXPLORE_BUILD_FUZZERS=ON
cmake --build build-fuzz --parallel "${JOBS:-$(third_party/jobs.sh)}" --target "fuzz_$parser"

corpus=build-fuzz/corpus-$parser
mkdir -p "$corpus"
options=(-max_total_time="${2:-300}" -timeout=10 -artifact_prefix=build-fuzz/ -print_final_stats=1)
if [[ $parser == log ]]; then
  printf 't,x,u\n0,1.5,2\n1,,"3"\n# remark\n2,1e3,4\n' >"$corpus/commas"
  printf 'Title\r\nT;x;u;note\r\ns;m;N;\r\n0;1.234,5;2;"a\r\nb"\r\n' >"$corpus/semicolons"
  printf 't\tx\tu\n0\t1\t2\n' | iconv -t UTF-16 >"$corpus/utf-16"
  (echo '# t x u' && seq -f '%g 1 2' 15 && seq -f '%g 2 2' 30 45) >"$corpus/spaces"
  options+=(-max_len=1024)
fi
FLEXPLORE_SEEDS=$corpus "build-fuzz/bin/fuzz_$parser" "${options[@]}" "$corpus"
