# shellcheck shell=bash
keyrig() { command keyrig --emulated tray "$@"; }
keyrig emulator create tray --count 1
