.PHONY: build package demo test lint mutants bench fuzz

build: ## keyrig and keyrig-lab, in target/release
	@ci/setup build
	@. ci/environment && cargo build --release --locked -p keyrig -p keyrig-lab

package: build ## A Debian package, in target/package
	@ci/package

demo: ## The main job, from roster to kinit
	@ci/demo

test: ## Every check and test
	@ci/test

lint: ## The checks that run no test
	@ci/setup test
	@ci/lint

mutants: build ## Break each security check in turn, and see which scenarios notice; MUTANTS=NAME runs one
	@. ci/environment && PATH=$$TARGET/release:$$PATH ci/mutants $(MUTANTS)

bench: build ## Speed and memory, beside the peers; BENCH=NAME runs one
	@ci/run-benchmarks $(BENCH)

fuzz: ## Each parser for ten minutes; FUZZ="60 logs" runs one for a minute
	@ci/setup build
	@ci/run-fuzzers $(FUZZ)
