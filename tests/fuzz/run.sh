#!/usr/bin/env bash
# Fuzzes a parser with libFuzzer, AddressSanitizer and UndefinedBehaviorSanitizer, in build-fuzz/.
# Keep each finding as a test.
#
#   tests/fuzz/run.sh log|checkpoint|serve [SECONDS]
set -euo pipefail
cd "$(dirname "$0")/../.."
parser=${1:?name a parser: log, checkpoint or serve}

.ci/configure-sanitized fuzz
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
elif [[ $parser == serve ]]; then
  echo '{"x": [1, -2.5e0], "u": [3], "reset": true, "before_jump": [4, 5]}' >"$corpus/reading"
  echo '{"x": [NaN, -Infinity], "u": null}' >"$corpus/lost"
  echo '{"predict": {"x": [1, 2], "u": [3]}}' >"$corpus/predict"
  for key in save status estimates; do echo "{\"$key\": true}" >"$corpus/$key"; done
  options+=(-max_len=512)
fi
FLEXPLORE_SEEDS=$corpus "build-fuzz/bin/fuzz_$parser" "${options[@]}" "$corpus"
