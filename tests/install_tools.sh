#!/bin/sh
# Installs the Debian packages that the driver, firmware, network and browser tests lack.
# No SoapySDR module is among them: those search for radios.
# Where it cannot, the test run goes on, and names the tests that it leaves out.
packages="gcc libc6-dev gcc-avr avr-libc avrdude libsimavr-dev libelf-dev pkg-config libiio0
          libiio-utils iproute2 g++ libsoapysdr-dev chromium"

if ! command -v dpkg-query >/dev/null || ! command -v apt-get >/dev/null; then
    echo "This system has no apt. Some tests need its equivalents of:" $packages
    exit 0
fi
missing=""
for package in $packages; do
    dpkg-query -W -f='${Status}\n' "$package" 2>/dev/null | grep -q "ok installed" ||
        missing="$missing $package"
done
[ -n "$missing" ] || exit 0

sudo=""
if [ "$(id -u)" != 0 ]; then
    sudo="sudo"
    [ -t 0 ] || sudo="sudo -n" # nobody is there to type a password
fi
echo "Installing Debian packages that the tests need, with ${sudo:+sudo }apt-get:$missing"
$sudo apt-get update -qq
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing \
    >/dev/null || echo "They could not be installed. The tests that need them are listed at the end."
