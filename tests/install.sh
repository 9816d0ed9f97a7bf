#!/bin/sh
# Installs the last commit from a wheel, from a git URL and as the README does. After each, both
# demos must run outside the checkout, and mypy and pyright must know packhal's types.
set -eu
python=$1
checkout=$(git rev-parse --show-toplevel)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
# The demos must not write to the user's own store.
export XDG_STATE_HOME="$scratch/state"

# The second call is wrong, so a checker that takes packhal for untyped fails as well.
cat >mine.py <<'END'
from packhal import __version__, open_rig
from packhal.fakes.clock import VirtualClock

with open_rig("demo-hv") as rig:
    print(rig.tipd201.read_battery_v().hex() + __version__)
    VirtualClock().sleep("1 s")
END
check_types() {
    "$python" -m mypy --strict --config-file= --cache-dir "$scratch/cache" \
        --python-executable "$scratch/venv/bin/python" mine.py >mypy.txt || true
    grep -q 'mine.py:6: .*arg-type' mypy.txt && grep -q '^Found 1 error' mypy.txt ||
        { cat mypy.txt; exit 1; }
    "$python" -m pyright --pythonpath "$scratch/venv/bin/python" mine.py >pyright.txt || true
    grep -q 'mine.py:6:.*error' pyright.txt && grep -q '^1 error, 0 warnings' pyright.txt ||
        { cat pyright.txt; exit 1; }
}

git clone --quiet "$checkout" clone
"$python" -m pip wheel --quiet --no-deps --wheel-dir wheels ./clone
"$python" -m venv venv
for source in wheels/packhal-*.whl "git+file://$checkout" --editable=clone; do
    venv/bin/python -m pip install --quiet --disable-pip-version-check "$source"
    venv/bin/packhal run demo --for 30 --speed max --json >demo.jsonl
    grep -q '"cause": "short_circuit"' demo.jsonl
    venv/bin/packhal run demo-hv --for 6 --speed max --json >demo-hv.jsonl
    grep -q '"status": "ok"' demo-hv.jsonl
    check_types
    echo "installed from $source: both demos run, and the types resolve"
    venv/bin/python -m pip uninstall --quiet --yes packhal
done

# The same inside the checkout, with a file that was added after the install.
venv/bin/python -m pip install --quiet --disable-pip-version-check --editable=clone
echo 'from packhal.fakes.clock import VirtualClock as VirtualClock' >clone/fakes/added.py
sed 's/fakes.clock/fakes.added/' mine.py >clone/mine.py
cd clone
check_types
echo "the types resolve in the checkout"

../venv/bin/python -m pip install --quiet --disable-pip-version-check ./examples/plugin
../venv/bin/packhal doctor examples/plugin/rig.toml
../venv/bin/packhal run examples/plugin/rig.toml --for 5 --speed max --json >plugin.jsonl
grep -q '"tmp117_temperature_c": 2[0-9]' plugin.jsonl
echo "the example plug-in installs and runs"
