PYTHON ?= python3
BIN := .venv/bin
# PyFlink pins an older Beam and pyarrow, so it has an environment of its own.
FLINK := .venv-flink/bin
PORTABLE := core engines/test_*.py engines/beam/test_internals.py engines/local frozen functions parsing
PORTABLE += plan questions readers saved sketches sklearn transforms writers/test_results.py
MAVEN := mvn --quiet --batch-mode --file tests/flink/pom.xml
# The tests start hundreds of processes, and with this set each compiles all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo demo-flink test test-slow test-cluster test-flink lint signatures docs bench
.PHONY: test-older test-on-flink test-spark test-extra on-clusters meanwhile

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra, so that a target installs only what it needs.
.PRECIOUS: .venv/has-%
.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# iisignature builds from source, against the NumPy that is installed.
.venv/has-iisignature: .venv/has-bench
	$(BIN)/python -m pip install --quiet --no-build-isolation iisignature
	touch $@

install: .venv/has-test .venv/has-lint .venv/has-docs .venv/has-iisignature

# Titles and tables take turns. Show two rows of each table; of the sequences, the first two pairs.
FIRST_ROWS := awk -v RS= -F '\n' 'NR % 2 { print; next } \
	{ row = 3; while (/→/ && $$row !~ /→/) row++; printf "  %.76s\n  %.76s\n  %.76s\n\n", $$1, $$row, $$(row + 1) }'

demo: .venv/has-demo
	@mkdir -p build
	@$(BIN)/beam-sketch run configs/flights.yaml > build/demo.txt
	@$(FIRST_ROWS) build/demo.txt
	@$(BIN)/beam-sketch report build/demo/*.jsonl --title "Flights from New York, 2013" -o build/demo/report.html
	@echo "Open that report for the pictures. The whole tables are in build/demo.txt."

test: .venv/has-test
	$(BIN)/pytest -q -n 2

test-slow: .venv/has-test
	nice $(BIN)/pytest -q -n 2 -m "slow and not cluster"

# Prism is built at the version of the Beam that is installed.
.engines/prism: .venv/has-cluster
	GOBIN="$(CURDIR)/.engines" go install github.com/apache/beam/sdks/v2/go/cmd/prism@v$$($(BIN)/python \
		-c 'from importlib.metadata import version; print(version("apache-beam"))')
	touch $@

test-cluster: .engines/prism
	$(BIN)/pytest -q -m cluster

.venv-spark/has-spark:
	$(PYTHON) -m venv .venv-spark
	.venv-spark/bin/python -m pip install --quiet --no-compile "pyspark>=4.3,<4.4"
	touch $@

test-spark: .venv/has-test .venv-spark/has-spark
	nice $(BIN)/pytest -q -m spark tests/sketches/interchange

$(FLINK)/python:
	$(PYTHON) -m venv .venv-flink

.PRECIOUS: .venv-flink/has-%
.venv-flink/has-%: pyproject.toml | $(FLINK)/python
	$(FLINK)/python -m pip install --quiet --editable ".[flink,$*]"
	touch $@

demo-flink: .venv-flink/has-demo
	$(FLINK)/python pipelines/flink/flights.py

.engines/has-kafka: tests/flink/pom.xml
	rm -rf .engines/kafka .engines/connectors
	$(MAVEN) dependency:copy-dependencies -DoutputDirectory="$(CURDIR)/.engines/kafka"
	$(MAVEN) dependency:copy -DoutputDirectory="$(CURDIR)/.engines/connectors" \
		-Dartifact=org.apache.flink:flink-sql-connector-kafka:5.0.0-2.2
	touch $@

# The SQL client needs this, and PyFlink's copy of Flink lacks it.
.engines/has-gateway: .venv-flink/has-test-flink
	rm -rf .engines/gateway
	$(MAVEN) dependency:copy -DoutputDirectory="$(CURDIR)/.engines/gateway" \
		-Dartifact=org.apache.flink:flink-sql-gateway:$$($(FLINK)/python \
		-c 'from importlib.metadata import version; print(version("apache-flink"))')
	touch $@

test-flink: test-older test-on-flink

# What must also work with the older libraries.
test-older: .venv-flink/has-test-flink
	nice $(FLINK)/pytest -q -n 2 --disable-warnings \
		-m "older or not (slow or cluster or spark or extra)" $(addprefix tests/,$(PORTABLE))

test-on-flink: .venv-flink/has-test-flink .engines/has-kafka .engines/has-gateway
	$(FLINK)/pytest -q --disable-warnings tests/flink

test-extra: .venv/has-test .venv-flink/has-test-flink .engines/has-gateway
	$(BIN)/pytest -q -n 2 -m extra
	$(FLINK)/pytest -q --disable-warnings -m extra tests/flink

# The two lanes of .ci/run. Only one cluster runs at a time.
on-clusters: test-cluster .engines/has-kafka .engines/has-gateway
	$(MAKE) test-on-flink

meanwhile: test-older
	$(MAKE) test-slow

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/python tools/write_signatures.py --check

signatures: .venv/has-lint
	$(BIN)/python tools/write_signatures.py

docs: .venv/has-docs
	$(BIN)/mkdocs build --strict
	@echo "Open build/docs/index.html. To search it, serve it: $(BIN)/mkdocs serve"

bench: .venv/has-iisignature .venv/has-pysiglib
	$(BIN)/python -m benchmarks.speed
