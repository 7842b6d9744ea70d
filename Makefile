# Every target installs what it lacks first. docs/install.md describes them.

MOLECULE ?= meshes/peptide.pqr
RANKS ?= 2
OUT ?= results
FLAGS ?= --salt 0.15 --nonlinear --forces
TEST_RANKS ?= 3
FURTHER_RANKS ?= 2 4

BIN := $(CURDIR)/.venv/bin
# Other MPIs' launchers must not be picked up, and each rank keeps to one core.
export PATH := $(BIN):$(PATH)
export OMP_NUM_THREADS ?= 1
# The tests start a hundred processes, each of which would compile the same modules again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install install-dev test lint test-serial test-parallel check-package pins clean
.NOTPARALLEL:

demo: install
	.venv/bin/mpirun -n $(RANKS) .venv/bin/egr-fem solve "$(MOLECULE)" $(FLAGS) --out "$(OUT)"

install:
	@sh .ci/system-packages.sh run
	@sh .ci/environment.sh wheels,pdb,md,demos
	@sh .ci/compile.sh

# pip uses one core, so apt works beside it.
install-dev:
	@sh .ci/system-packages.sh run
	@sh .ci/system-packages.sh test & apt=$$!; \
	    sh .ci/environment.sh wheels,pdb,md,demos,openmm,dev; pip=$$?; wait $$apt && exit $$pip
	@sh .ci/compile.sh

test: lint test-serial test-parallel

lint: install-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

test-serial: install-dev
	.venv/bin/pytest -q -n 2 --dist loadfile --durations 10

# Ranks that wait sleep, since there are more of them than cores.
# The ranks all run the same tests, so only the first one's report is shown; any failure is printed in full.
test-parallel: export MPIR_CVAR_CH4_PROGRESS_THROTTLE = 1
test-parallel: install-dev
	@for run in $(TEST_RANKS:%=%:parallel) $(FURTHER_RANKS:%=%:any_ranks); do \
	    echo "pytest -m $${run#*:} on $${run%:*} ranks"; \
	    timeout -k 10 900 .venv/bin/mpirun -n $${run%:*} sh -c \
	        '[ "$$PMI_RANK" = 0 ] || exec >/dev/null; exec .venv/bin/pytest -q -m "$$0" -p no:cacheprovider' \
	        $${run#*:} </dev/null || exit 1; \
	done

check-package: install-dev
	sh .ci/check-package.sh

pins: install
	sh .ci/pins.sh

clean:
	rm -rf .venv build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache .hypothesis
	find . -name __pycache__ -type d -prune -exec rm -r {} +
