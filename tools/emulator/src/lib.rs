//! The key's side of the wire: emulated YubiKeys in a tray.
