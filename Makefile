# Tests mostly wait for servers, so more of them run at once than there are cores.
export RUST_TEST_THREADS ?= 4

.PHONY: help setup demo lint test test-servers test-containers soak fuzz bench check-deploy

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-16s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

setup: ## Install what building and running the demo need
	@scripts/install-tools cc make pkg-config openssl-headers zlib-headers postgres

demo: setup ## Run the whole system on an embedded broker and a private Postgres
	cargo run --locked -- demo $(ARGS)

lint: setup .fuzz/Cargo.lock ## Check format, lints and scripts
	@scripts/install-tools rustfmt clippy shellcheck
	cargo fmt --check
	cargo clippy --locked --all-targets --all-features -- -D warnings
	cargo check --locked
	cargo fmt --check --manifest-path .fuzz/Cargo.toml
	cargo clippy --manifest-path .fuzz/Cargo.toml --target-dir target -- -D warnings
	shellcheck .ci/run scripts/*

test: setup ## Run every test, on the embedded broker and a private Postgres
	@scripts/install-tools curl openssl pgbouncer redis-server
	cargo test --locked $(FEATURES) $(ARGS)

test-servers: ## The same on your servers: set PGFLUSH_TEST_BROKERS and PGFLUSH_TEST_DATABASE_URL
	$(MAKE) test FEATURES='--features real-kafka'

test-containers: ## The same on Apache Kafka and Postgres in containers
	$(MAKE) test FEATURES='--features containers'; status=$$?; \
	for id in $$(docker ps --quiet --filter label=pgflush-test); do docker rm --force --volumes "$$id"; done; \
	exit $$status

soak: setup ## Mix faults at random under load, for TIME=20m; PGFLUSH_SEED repeats a run
	PGFLUSH_SOAK=$(or $(TIME),20m) cargo test --locked --test integration faults::soak -- --nocapture

# The decoders have no unsafe code, so they need no sanitizer, and so no nightly compiler.
fuzz: setup .fuzz/Cargo.lock ## Fuzz the decoders for SECONDS=300
	@cargo fuzz --version >/dev/null 2>&1 || cargo install --locked cargo-fuzz
	cargo fuzz run --fuzz-dir .fuzz --dev --sanitizer none records -- -dict=.fuzz/records.dict -max_len=512 -len_control=0 -max_total_time=$(or $(SECONDS),300)

bench: setup ## Measure the release build; ARGS='--scaling' adds the larger loads, ARGS=Zipf picks one
	cargo bench --locked --bench throughput -- $(ARGS)

check-deploy: setup ## Validate deploy/, and have a real Prometheus scrape real workers
	cargo build --locked
	scripts/check-deploy target/debug/pgflush

# The fuzzer starts from the same versions of every dependency.
.fuzz/Cargo.lock: Cargo.lock
	cp $< $@
