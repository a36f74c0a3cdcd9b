#!/bin/sh
# Install parspm into .venv, run the paper's Example 2 scan on all cores, and draw it.
set -eu
. "$(dirname "$0")/environment.sh"
install_parspm ""
parspm run example2-scan
parspm plot example2-scan.h5
