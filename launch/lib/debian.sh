# shellcheck shell=bash
# shellcheck disable=SC2154 # base and log come from setup.sh
# Install the stack from the packages of Debian, Ubuntu and their derivatives.

# The packages belong to this interpreter, which need not be the first on PATH.
debian_python=/usr/bin/python3

# None of these names holds a version: each release points them at its own PETSc.
debian_packages=(
    python3-petsc4py python3-slepc4py python3-petsc4py-real python3-slepc4py-real
    python3-mpi4py python3-scipy python3-threadpoolctl python3-h5py python3-venv
    openmpi-bin libopenblas0-pthread
)

# Debian has all that these need, as python3-NAME. Other extras come from pip.
# shellcheck disable=SC2034 # setup.sh reads it
debian_groups=(run hdf5 report)

has_apt() { command -v apt-get >/dev/null; }

uses_debian_python() { has_apt && [[ $base == "$debian_python" || $base == /bin/python3 ]]; }

is_root() { [[ $(id -u) == 0 ]]; }

are_installed() {
    local package
    for package; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || return
    done
}

# sudo may ask for a password only where someone can answer.
can_install_packages() {
    [[ -z ${PMOR_NO_INSTALL:-} ]] || return 1
    is_root && return
    command -v sudo >/dev/null || return 1
    sudo -n true 2>/dev/null || { [[ -t 2 ]] && sudo -v -p "pmor: password of %p, for apt-get: "; }
}

as_root() {
    local command=(env DEBIAN_FRONTEND=noninteractive "$@")
    is_root || command=(sudo -n "${command[@]}")
    logged "${command[@]}"
}

apt_command() {
    local sudo='sudo '
    ! is_root || sudo=
    echo "${sudo}apt-get update && ${sudo}apt-get install -y --no-install-recommends $*"
}

apt_install() {
    say "installing with apt-get: $*"
    # Finishes an installation that was interrupted; apt-get refuses to run until then.
    as_root dpkg --configure -a || true
    # One unreachable source fails the update, though the packages may not come from it.
    as_root apt-get update || true
    as_root apt-get install -y --fix-broken --no-install-recommends -o DPkg::Lock::Timeout=600 "$@"
}

install_debian_stack() {
    local problem="no Python here can load mpi4py, petsc4py and slepc4py"
    has_apt || die "$problem. Load your cluster's modules, set PMOR_PYTHON, or run:
    conda create -n pmor -c conda-forge mpi4py petsc4py slepc4py scipy threadpoolctl h5py
    conda activate pmor"
    say "$problem (the reasons are in $log)"
    can_install_packages || die "cannot install them from here. Run this, then try again:
    $(apt_command "${debian_packages[@]}")"
    apt_install "${debian_packages[@]}" ||
        fail "this failed: $(apt_command "${debian_packages[@]}")"$'\n'"On Ubuntu it needs" \
            "the universe component"
}
