# shellcheck shell=bash
# Find the environment made by an earlier run. This runs on every start and on every rank, so it
# starts no interpreter; the work is in setup.sh, which is read only when something is missing.

checkout=$(CDPATH='' cd -P -- "${BASH_SOURCE[0]%/*}/../.." && pwd)

say() { printf 'pmor: %s\n' "$*" >&2; }

die() {
    say "$@"
    exit 2
}

# Sets `state`, the folder that holds the venvs, their stamps and the tools' caches.
choose_state_folder() {
    if [[ -n ${PMOR_CACHE_DIR:-} ]]; then
        state=$PMOR_CACHE_DIR
        [[ $state == /* ]] || state=$PWD/$state
    elif [[ -w $checkout && (! -e $checkout/.pmor || -w $checkout/.pmor) ]]; then
        state=$checkout/.pmor
    elif [[ -n ${XDG_CACHE_HOME:-} || -w ${HOME:-} ]]; then
        state=${XDG_CACHE_HOME:-$HOME/.cache}/pmor-parallel
    else
        die "neither the checkout nor the home folder is writable. Set PMOR_CACHE_DIR."
    fi
}

# Compiling the package takes longer than all the rest of a start. Where bytecode cannot be kept
# beside the source, or is not wanted there, it goes with the venvs.
keep_bytecode() {
    [[ -w $state && (! -w $checkout || -n ${PYTHONDONTWRITEBYTECODE:-}) ]] || return 0
    unset PYTHONDONTWRITEBYTECODE
    export PYTHONPYCACHEPREFIX=${PYTHONPYCACHEPREFIX:-$state/bytecode}
}

checksum() {
    local sum
    sum=$(cksum <<<"$*")
    printf '%s' "${sum%% *}"
}

# A stamp names a venv, then the files that the stack was loaded from. Sets `python` if they are
# all still there.
read_stamp() {
    local venv file
    [[ -s $1 ]] || return 1
    {
        IFS= read -r venv
        while IFS= read -r file; do
            [[ $file == /* ]] || file=$state/$file
            [[ -e $file ]] || return 1
        done
    } <"$1"
    python=$state/$venv/bin/python
    [[ -x $python && -e $state/$venv/complete ]]
}

# enter_environment run|EXTRA: sets `python` and puts the checkout on its import path.
enter_environment() {
    local stamp inherited=${PYTHONPATH:-}
    choose_state_folder
    [[ $inherited != "$checkout" ]] || inherited=
    inherited=${inherited#"$checkout:"}
    # Loading a module or activating an environment changes one of these, and so the stamp.
    stamp=$state/$1-$(checksum "${PMOR_PYTHON:-}" "$(command -v python3 || true)" "$inherited" \
        "${VIRTUAL_ENV:-}" "${CONDA_PREFIX:-}" "${LOADEDMODULES:-}" "${PETSC_DIR:-}" \
        "${PETSC_ARCH:-}" "${SLEPC_DIR:-}" "$(<"$checkout/pyproject.toml")").stamp
    if ! read_stamp "$stamp"; then
        # shellcheck source=launch/lib/setup.sh
        source "$checkout/launch/lib/setup.sh"
        set_up_once "$1" "$stamp"
        read_stamp "$stamp" || die "the set-up is incomplete. Remove $state and try again."
    fi
    keep_bytecode
    export PYTHONPATH=$checkout${inherited:+:$inherited}
}

# enter_with_extras EXTRA…: the same, with these extras of pyproject.toml and those in PMOR_EXTRAS.
# Each has its own stamp over one venv, so that a command pays only for what it needs.
enter_with_extras() {
    local group groups
    IFS=', ' read -ra groups <<<"$* ${PMOR_EXTRAS:-}"
    for group in "${groups[@]:-run}"; do
        [[ $group =~ ^[a-z0-9_-]+$ ]] || die "PMOR_EXTRAS takes names with commas between them."
        enter_environment "$group"
    done
}
