# Every target first installs what it lacks: see scripts/setup.

# Peers built by cargo are shared by all of a user's checkouts.
export IPPMD_PEERS ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/ippmd/peers
export PATH := $(CURDIR)/.venv/bin:$(IPPMD_PEERS)/bin:$(PATH):$(HOME)/.cargo/bin:/usr/sbin:/sbin

FEATURES := backup c-interface checks gnmi kernel-reflector lmap marking metrics netconf-tls prometheus restconf stamp status-page system trace twamp udp-notif
FUZZ_SECONDS ?= 600
# arm64 or armhf, to build for another processor than this machine's.
ARCH :=
C_FEATURES ?= stamp without-ssh
PREFIX ?= $(CURDIR)/target/c

.PHONY: build package c-library c-footprint footprint demo test guest-test lint check-32-bit features bench page-bench soak fleet-test installed fuzz
.NOTPARALLEL:

ifeq ($(ARCH),)
CARGO := cargo
OUTPUT := target
else
CARGO := scripts/cross $(ARCH)
OUTPUT := target/$(shell $(CARGO) rust-target)
TOOLS := $(shell $(CARGO) tools)
endif

# Leaves target/release/ippmd.
build:
	@scripts/setup compiler $(ARCH)
	$(CARGO) build --locked --release

# Leaves target/ippmd_VERSION_ARCHITECTURE.deb.
package: build
	packaging/build-deb $(OUTPUT)/release/ippmd target $(ARCH)

# Installs the C libraries with C_FEATURES in PREFIX.
c-library:
	@scripts/setup compiler $(ARCH)
	$(CARGO) rustc --locked --profile small --lib --crate-type staticlib \
		--no-default-features --features "c-interface $(C_FEATURES)"
	$(TOOLS) packaging/install-c $(OUTPUT)/small/libippmd.a $(PREFIX)

# Tests those libraries, and holds them to their size and resident memory.
c-footprint: c-library
	@scripts/setup clients python
	cargo build --locked --example in_process
	IPPMD_ARCHIVE=target/small/libippmd.a .venv/bin/pytest -rP interop/test_c.py interop/c_footprint.py

# Holds the program to its size, and an idle agent to its private memory and to no wake-ups.
footprint: build
	@scripts/setup clients python
	IPPMD=target/release/ippmd .venv/bin/pytest -rP interop/footprint.py

# Unoptimised, since that builds several times sooner and `make test` reuses it.
demo:
	@scripts/setup compiler
	cargo run --locked -- demo

# Only pytest needs the peers and the guest, so they are made in the processor time that Cargo leaves.
test:
	@scripts/setup compiler clients python
	nice -n 19 scripts/setup peers guest & cargo test --locked; status=$$?; wait $$! && exit $$status
	.venv/bin/pytest --numprocesses=auto -m 'not alone'
	.venv/bin/pytest -m alone

# The tests in a guest that `make test` runs too, and then the packages. It needs root.
guest-test: package
	@scripts/setup clients python guest debian
	$(MAKE) package ARCH=armhf
	IPPMD=target/release/ippmd .venv/bin/pytest interop/test_guest_*.py interop/guest_packages.py

lint:
	@scripts/setup compiler python
	cargo fmt --check
	.venv/bin/ruff format --check
	.venv/bin/ruff check
	cargo clippy --locked --all-targets --features simulation -- --deny warnings
	cargo check --locked
	cargo check --locked --no-default-features
	.venv/bin/python scripts/check_licences.py

# MIPS is the hardest case: it is big-endian, and has no 64-bit atomics.
check-32-bit:
	@scripts/setup compiler mips
	scripts/cross mips check --locked

# Each feature builds alone, in the library with and without SSH, and with the command.
features:
	@scripts/setup compiler
	set -e; for feature in $(FEATURES); do for beside in '' without-ssh cli; do \
		cargo check --locked --quiet --no-default-features --features "$$feature $$beside"; done; done

bench:
	@scripts/setup compiler peers bench
	PATH="$(IPPMD_PEERS)/optimised/bin:$$PATH" cargo bench --locked --features simulation
	$(MAKE) page-bench

# The status page in Chromium, with 10,000 tests.
page-bench: build
	@scripts/setup clients python
	IPPMD=target/release/ippmd .venv/bin/pytest --capture=tee-sys interop/page_benchmark.py

# For SOAK_MINUTES, 20 by default. It needs root.
soak: build
	@scripts/setup clients python
	IPPMD=target/release/ippmd .venv/bin/pytest --capture=tee-sys interop/soak.py

# Fifty agents measure each other into Prometheus, and a link is cut. It needs root.
fleet-test: build
	@scripts/setup clients python peers
	IPPMD=target/release/ippmd .venv/bin/pytest interop/fleet_mesh.py

# The checks of the build, on a program that `cargo install` has made of the last commit.
installed:
	@scripts/setup compiler clients python
	cargo install --locked --force --git file://$(CURDIR) --root target/installed
	IPPMD=target/installed/bin/ippmd .venv/bin/pytest interop/test_build.py

# Each target for FUZZ_SECONDS, or only those in FUZZ_TARGETS.
fuzz:
	@scripts/setup compiler fuzzer
	fuzz/run $(FUZZ_SECONDS) $(FUZZ_TARGETS)
