#!/bin/sh
# Install parspm into .venv, solve for the equilibria of the paper's Example 2, and draw them.
set -eu
. "$(dirname "$0")/environment.sh"
install_parspm ""
parspm run example2-branches
parspm plot example2-branches.h5 --kind peaks
