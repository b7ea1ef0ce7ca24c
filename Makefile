# Whatever links libtorch is built with one profile, release, so that torch-sys is compiled once.
CARGO ?= cargo
FETCH := python3 models/fetch.py
PYTHON_SOURCES := models/fetch.py scripts/licences.py $(wildcard benches/*.py)
PYTHON_FILES := $(PYTHON_SOURCES) $(wildcard tests/peers/*.py)
CARGO_TEST := $(CARGO) test --release --locked --workspace
# Unit tests compile the server's crate a second time. Optimising that copy would take minutes and save seconds.
UNIT_TESTS := $(CARGO_TEST) --lib --config profile.release.package.voxverify.opt-level=0
PROGRAM_TESTS := $(CARGO_TEST) --bins --test '*'
FUZZ_SECONDS ?= 300
# Those that need no download.
CRATES ?= common net access sip mrcp

.PHONY: build run demo test unit quick lint bench dist check-packages packing-tools soak fuzz setup voices test-models peers

build: setup
	$(CARGO) build --release --locked

run: build
	target/release/voxverify serve --fetch-models $(ARGS)

demo: build voices test-models
	scripts/demo.sh $(ARGS)

test: voices test-models peers
	$(UNIT_TESTS)
	$(PROGRAM_TESTS)
	$(CARGO_TEST) --doc
	TEST_STORE=postgres $(UNIT_TESTS)
	TEST_STORE=postgres $(PROGRAM_TESTS)

unit: voices test-models
	$(UNIT_TESTS) $(ARGS)

quick: $(if $(filter audio,$(CRATES)),voices)
	$(CARGO) test --locked $(CRATES:%=-p voxverify-%) $(ARGS)

bench: voices test-models .assets/bench/.installed $(if $(filter digits,$(or $(ARGS),digits)),.assets/whisper-bench/.installed)
	@scripts/require.sh sipp:sip-tester sox:sox /usr/bin/pg_lsclusters:postgresql
	$(CARGO) build --release --locked --features bench --bin voxverify --bench engine
	.assets/bench/bin/python -B benches/run.py $(ARGS)

dist: build packing-tools
	scripts/dist.sh

# It packs the program that the last build left, because `build` after `test` would compile much of it again.
# Those packages hold the tests' copy of CAM++, so they are not kept. PACKAGES=dist checks real ones instead.
check-packages: voices $(if $(PACKAGES),,test-models packing-tools)
	@scripts/require.sh lintian:lintian
ifdef PACKAGES
	scripts/check-packages.sh "$(PACKAGES)"
else
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT \
		&& VOXVERIFY_MODELS_DIR=.assets/test-models GZIP_LEVEL=1 scripts/dist.sh "$$folder" \
		&& scripts/check-packages.sh "$$folder"
endif

packing-tools: setup
	@scripts/require.sh patchelf:patchelf strip:binutils dpkg-shlibdeps:dpkg-dev
	@$(FETCH) licences

soak: voices test-models peers
	$(CARGO_TEST) --test e2e -- --ignored --test-threads 1 --nocapture
	TEST_STORE=postgres $(CARGO_TEST) --test e2e -- --ignored --test-threads 1 --nocapture kills

fuzz: voices test-models
	fuzz/run.sh $(FUZZ_SECONDS)

lint: setup .assets/linters/.installed
	@scripts/require.sh shellcheck:shellcheck npm:npm
	$(CARGO) fmt --all --check
	$(CARGO) clippy --release --locked --workspace --all-targets --all-features -- -D warnings
	shellcheck .ci/run scripts/*.sh fuzz/run.sh deploy/debian/p* tests/stores/*.sh
	.assets/linters/bin/ruff format --check $(PYTHON_FILES)
	.assets/linters/bin/ruff check $(PYTHON_FILES)
	.assets/linters/bin/mypy $(PYTHON_SOURCES)
	cd tests/peers && npm ci --silent && npm run --silent lint

setup:
	@scripts/require.sh c++:g++ python3:python3 'python3 -m pip --version:python3-pip'
	@$(FETCH) $(if $(LIBTORCH),,libtorch)

voices: setup
	@$(FETCH) voices

test-models: setup
	@$(FETCH) test-models

peers: .assets/schemathesis/.installed .assets/soap/.installed
	@scripts/require.sh xmllint:libxml2-utils sox:sox ffmpeg:ffmpeg openssl:openssl sipp:sip-tester tshark:tshark npm:npm \
		curl:curl promtool:prometheus ip:iproute2 /usr/sbin/kamailio:kamailio /usr/bin/pg_lsclusters:postgresql chromium:chromium 'sox -n -t mp3 /dev/null trim 0 0:libsox-fmt-mp3' \
		'/usr/bin/python3 -c __import__("pylibsrtp"):python3-pylibsrtp'
	@test tests/peers/node_modules/.package-lock.json -nt tests/peers/package-lock.json \
		|| (cd tests/peers && npm ci --omit=dev --no-audit --no-fund)

.assets/linters/.installed: .ci/requirements.txt
.assets/schemathesis/.installed: tests/peers/requirements.txt
.assets/soap/.installed: tests/peers/soap-requirements.txt
.assets/bench/.installed: benches/requirements.txt
.assets/whisper-bench/.installed: benches/whisper-requirements.txt
# A script names its interpreter. Checkouts share the cache, so that name must not pass through this one's .assets.
.assets/%/.installed: | setup
	@scripts/require.sh 'python3 -m ensurepip --version:python3-venv'
	python3 -m venv $(if $(wildcard $@),,--clear) "$$(realpath .assets)/$*"
	$(@D)/bin/pip install --quiet -r $<
	@touch $@
