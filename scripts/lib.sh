# shellcheck shell=bash
# What the set-up scripts share. Progress goes to standard error, so that standard output is the result.

cache=${WEIR_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/weir}
mkdir -p "$cache"

say() { echo "$*" >&2; }

die() {
  say "error: $*"
  exit 1
}

# locked NAME COMMAND...: runs the command while nobody else holds NAME.
locked() {
  (
    if command -v flock >/dev/null; then flock 9; fi
    "${@:2}" 9>&-
  ) 9>"$cache/$1.lock"
}

# apt_install PACKAGE...: installs Debian packages, or names them where it cannot.
apt_install() {
  command -v apt-get >/dev/null || die "install your system's equivalent of these Debian packages: $*"
  local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=600)
  if [ "$(id -u)" != 0 ]; then
    command -v sudo >/dev/null || die "run this as root, then try again: apt-get install $*"
    apt=(sudo "${apt[@]}")
  fi
  say "installing with apt: $*"
  locked apt "${apt[@]}" update >&2 || say "apt-get update failed; trying the lists at hand"
  locked apt "${apt[@]}" install -y --no-install-recommends "$@" >"$cache/apt.log" 2>&1 ||
    die "apt-get could not install $*: $(tail -n 5 "$cache/apt.log")"
}

# need COMMAND PACKAGE...: installs the packages unless the command (a name or a path) exists.
need() {
  command -v "$1" >/dev/null || apt_install "${@:2}"
}

# jars NAME GROUP:ARTIFACT:VERSION...: fetches Maven artifacts and their dependencies once; prints their folder.
jars() {
  local folder
  folder=$cache/jars/$1-$(echo "$*" | cksum | cut -d' ' -f1)
  need java default-jre-headless
  if [ ! -d "$folder" ]; then
    need mvn maven
    locked maven fetch_jars "$folder" "${@:2}" || exit
  fi
  echo "$folder"
}

fetch_jars() {
  local folder=$1 work=$1.partial artifact group name version
  [ ! -d "$folder" ] || return 0
  say "fetching with Maven into $folder: ${*:2}"
  rm -rf "$work"
  mkdir -p "$work"
  {
    echo '<project><modelVersion>4.0.0</modelVersion>'
    echo '<groupId>weir</groupId><artifactId>jars</artifactId><version>1</version><dependencies>'
    for artifact in "${@:2}"; do
      IFS=: read -r group name version <<<"$artifact"
      echo "<dependency><groupId>$group</groupId><artifactId>$name</artifactId><version>$version</version></dependency>"
    done
    echo '</dependencies></project>'
  } >"$work/pom.xml"
  mvn -B -q -f "$work/pom.xml" dependency:copy-dependencies -DoutputDirectory="$work/jars" >&2 ||
    die "Maven could not fetch ${*:2}"
  mv "$work/jars" "$folder"
  rm -rf "$work"
}
