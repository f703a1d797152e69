#!/usr/bin/env bash
# Fuzzes a parser with libFuzzer, AddressSanitizer and UndefinedBehaviorSanitizer, in build-fuzz/.
# Keep each finding as a test.
#
#   tests/fuzz/run.sh log|checkpoint|serve|pt2|markup [SECONDS]
set -euo pipefail
cd "$(dirname "$0")/../.."
parser=${1:?name a parser: log, checkpoint, serve, pt2 or markup}

.ci/configure-sanitized fuzz
cmake --build build-fuzz --parallel "${JOBS:-$(third_party/jobs.sh)}" --target "fuzz_$parser"

corpus=build-fuzz/corpus-$parser
mkdir -p "$corpus"
options=(-max_total_time="${2:-300}" -timeout=10 -artifact_prefix=build-fuzz/ -print_final_stats=1)
if [[ $parser == log ]]; then
  # The second argument is the byte that chooses the options.
  seed() { (cat && printf '%b' "\\x$2") >"$corpus/$1"; }
  printf 't,x,u\n0,1.5,2\n1,,"3"\n# remark\n2,1e3,4\n' | seed commas 00
  printf 'Title\r\nT;x;u;note\r\ns;m;N;\r\n0;1.234,5;2;"a\r\nb"\r\n' | seed semicolons 00
  printf 't\tx\tu\n0\t1\t2\n' | iconv -t UTF-16 | seed utf-16 00
  (echo '# t x u' && seq -f '%g 1 2' 15 && seq -f '%g 2 2' 30 45) | seed spaces 00
  printf 't,x,u\n2024-01-08T09:00:00.5+01:00,1,2\n8 Jan 2024 9:01 PM UTC,1,2\n' | seed zones 00
  printf 't,x,u\n01/02/2024 23:50,1,2\n02/02/2024 00:10,1,2\n' | seed dates 00
  printf '23:59:59,1,2,a\n23:59:59,1,2,b\n00:00:00,1,2,a\n00:00:00,1,2,b\n' | seed runs 09
  printf 'sec,nanosec,x,u\n1700000000,5,1,\n1700000000,5,,2\n1700000001,0,3,\n' | seed ros 22
  printf 't,x,u\n1700000000000000002,1,2\n1700000000000000001,1,2\n' | seed nanoseconds 00
  for row in {1..30}; do echo "$((row / 2)),$row,0"; done | seed rounded 01
  options+=(-max_len=1024)
elif [[ $parser == serve ]]; then
  echo '{"x": [1, -2.5e0], "u": [3], "reset": true, "rest": true, "before_jump": [4, 5]}' >"$corpus/reading"
  echo '{"x": [NaN, -Infinity], "u": null}' >"$corpus/lost"
  echo '{"predict": {"x": [1, 2], "u": [3]}}' >"$corpus/predict"
  for key in save status estimates; do echo "{\"$key\": true}" >"$corpus/$key"; done
  options+=(-max_len=512)
elif [[ $parser == markup ]]; then
  cp models/mujoco/*.xml "$corpus"
elif [[ $parser == pt2 ]]; then
  cp tests/programs/pt2/*.pt2 "$corpus"
  .venv/bin/python - "$corpus"/*.pt2 <<'END'
import pathlib, sys, zipfile
for file in sys.argv[1:]:
    archive = zipfile.ZipFile(file)
    pathlib.Path(file).with_suffix(".clear").write_bytes(b"\f".join(
        name.split("/", 1)[1].encode() + b"\n" + archive.read(name).replace(b"\f", b" ")
        for name in archive.namelist() if "sample_inputs" not in name))
END
fi
FLEXPLORE_SEEDS=$corpus "build-fuzz/bin/fuzz_$parser" "${options[@]}" "$corpus"
