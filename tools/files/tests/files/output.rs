use std::fs;
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, symlink};

use keyrig_files::{OutputError, OutputFile};

#[test]
fn a_file_appears_private_and_only_at_the_commit() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("out");
    let mut file = OutputFile::create(&path).unwrap();
    file.write_all(b"seed").unwrap();
    file.flush().unwrap();
    assert!(!path.exists());
    file.commit().unwrap();
    assert_eq!(fs::read(&path).unwrap(), b"seed");
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(dir.path().read_dir().unwrap().count(), 1);
}

#[test]
fn a_dropped_file_leaves_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let mut file = OutputFile::create(dir.path().join("out")).unwrap();
    file.write_all(&vec![0; 1 << 20]).unwrap();
    drop(file);
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
}

#[test]
fn another_file_is_replaced_only_on_request() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("out");
    let late = OutputFile::create(&path).unwrap();
    fs::write(&path, "first").unwrap();
    assert!(matches!(late.commit(), Err(OutputError::Exists { .. })));
    assert!(matches!(
        OutputFile::create(&path),
        Err(OutputError::Exists { .. })
    ));

    let mut file = OutputFile::replace(&path).unwrap();
    file.write_all(b"second").unwrap();
    assert_eq!(fs::read(&path).unwrap(), b"first");
    file.commit().unwrap();
    assert_eq!(fs::read(&path).unwrap(), b"second");
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_place_that_cannot_take_a_file_is_found_at_once() {
    let dir = tempfile::tempdir().unwrap();
    symlink("nowhere", dir.path().join("link")).unwrap();
    for name in ["link", ".", "new/"] {
        let opened = OutputFile::replace(dir.path().join(name));
        assert!(
            matches!(opened, Err(OutputError::NotAFile { .. })),
            "{name}"
        );
    }
    let opened = OutputFile::create(dir.path().join("absent/out"));
    assert!(matches!(opened, Err(OutputError::Create { .. })));
}

#[test]
fn a_job_is_never_replaced() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("out");
    let late = OutputFile::replace(&path).unwrap();
    let job = [&b"SQLite format 3\0"[..], &[0; 52], b"krig"].concat();
    fs::write(&path, &job).unwrap();
    assert!(matches!(late.commit(), Err(OutputError::Job { .. })));
    let early = OutputFile::replace(&path);
    assert!(matches!(early, Err(OutputError::Job { .. })));
    assert_eq!(fs::read(&path).unwrap(), job);
}
