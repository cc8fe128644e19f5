#!/usr/bin/env bash
# Build .venv-ARCH/, where ARCH is arm64 or armhf: Debian's Python for that processor, an install of this checkout
# with `notify`, and `python`, a script that runs it under QEMU. Needs no root, and changes nothing outside the folder.
set -euo pipefail
cd "$(dirname "$0")/../.."
arch=$1
home=$PWD/.venv-$arch
uv=.venv/bin/uv

case $arch in
    arm64) qemu=qemu-aarch64-static cpu=cortex-a72 packages=() ;;
    # PyPI has no 32-bit ARM wheels of these. A Pi takes them from piwheels; here they come from Debian.
    armhf) qemu=qemu-arm-static cpu=cortex-a7 packages=(python3-numpy python3-scipy python3-yaml) ;;
    *) echo "Unknown architecture $arch. Choose one of: arm64, armhf." >&2 && exit 2 ;;
esac
if ! command -v "$qemu" > /dev/null || ! command -v apt-get > /dev/null; then
    echo "This needs Debian 12 and QEMU. Install it with: sudo apt-get install qemu-user-static" >&2
    exit 2
fi

if [[ ! -e $home/root/.unpacked ]]; then
    mkdir -p "$home"/{apt/lists/partial,apt/cache/archives/partial,root/proc}
    touch "$home/apt/status"
    apt=(apt-get -qq -o "APT::Architecture=$arch" -o "APT::Architectures=$arch" -o Debug::NoLocking=1
        -o "APT::Sandbox::User=$(id -un)" -o "Dir::State=$home/apt" -o "Dir::State::status=$home/apt/status"
        -o "Dir::Cache=$home/apt/cache")
    "${apt[@]}" update
    "${apt[@]}" install -y --download-only --no-install-recommends python3 libstdc++6 "${packages[@]}"
    for package in "$home"/apt/cache/archives/*.deb; do
        # SciPy's package pulls in a C++ toolchain, which nothing here runs.
        case ${package##*/} in *-dev_* | gcc-* | g++* | cpp* | binutils*) continue ;; esac
        dpkg-deb -x "$package" "$home/root"
    done
    rm -r "$home/apt"
    touch "$home/root/.unpacked"
fi

# The interpreters read this file to choose their kernels, and crash on the host's.
if [[ $arch == arm64 ]]; then
    features="fp asimd evtstrm crc32 cpuid" version=8 part=0xd08
else
    features="half thumb fastmult vfp edsp neon vfpv3 tls vfpv4 idiva idivt vfpd32 lpae" version=7 part=0xc07
fi
for ((core = 0; core < $(nproc --all); core++)); do
    printf 'processor\t: %s\nmodel name\t: %s emulated by QEMU\nFeatures\t: %s\nCPU implementer\t: 0x41\n' \
        "$core" "$cpu" "$features"
    printf 'CPU architecture: %s\nCPU variant\t: 0x0\nCPU part\t: %s\nCPU revision\t: 3\n\n' "$version" "$part"
done > "$home/root/proc/cpuinfo"

version=$(readlink "$home/root/usr/bin/python3")
install=(--quiet --target "$home/site" --python-version "${version#python}")
rm -rf "$home/site"
if [[ $arch == arm64 ]]; then
    "$uv" pip install "${install[@]}" --python .venv --python-platform aarch64-manylinux_2_36 -c constraints.txt \
        --reinstall-package seizure-tf ".[notify]"
else
    # Markers follow the host here, so the list for the board is spelled out. Nothing below draws a plot.
    .venv/bin/python -m tests.boards.requirements bookworm-32 > "$home/requirements.txt"
    "$uv" pip compile --quiet --python .venv --no-header --no-annotate -c <(grep -v '^numpy==' constraints.txt) \
        <(grep -v '^matplotlib' "$home/requirements.txt") | grep -vE '^(numpy|scipy|pyyaml)==' > "$home/pins.txt"
    .venv/bin/python -m pip install "${install[@]}" --disable-pip-version-check --no-deps --no-compile \
        --only-binary :all: --platform manylinux_2_34_armv7l --platform manylinux2014_armv7l -r "$home/pins.txt"
    "$uv" pip install "${install[@]}" --python .venv --no-deps --reinstall-package seizure-tf .
fi

libraries=$home/root/usr/lib/arm-linux-gnueabihf
# With -0 the script is sys.executable, so Python's child processes run under QEMU as well.
cat > "$home/python" << SCRIPT
#!/bin/sh
unset PYTHONDONTWRITEBYTECODE  # compiling each import anew is slow under QEMU
export PYTHONHOME="$home/root/usr" PYTHONPATH="$home/site:$home/root/usr/lib/python3/dist-packages"
exec $qemu -cpu $cpu -L "$home/root" -0 "$home/python" \\
    -E "LD_LIBRARY_PATH=$libraries/blas:$libraries/lapack" "$home/root/usr/bin/$version" "\$@"
SCRIPT
chmod +x "$home/python"
