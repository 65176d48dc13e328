//! A bundle of the logs that is fit for a public bug report.
//!
//! It holds only the lines that the diagnosis used. In those, every word that is not in a list of
//! upstream's own words gets a pseudonym, so a name in an unexpected place cannot slip through.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::{DirBuilder, File};
use std::io::{self, BufWriter, Seek, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::LazyLock;

use flate2::Compression;
use flate2::write::GzEncoder;
use jiff::Timestamp;
use keyrig_seeds::OutputFile;

use crate::{Diagnosis, Error};

impl Diagnosis {
    /// Writes the bundle to a new folder or, if `path` ends in `.tar.gz` or `.tgz`, a new archive.
    pub fn redact(&self, path: &Path) -> Result<(), Error> {
        let unwritable = |source| Error::Unwritable {
            path: path.into(),
            source,
        };
        let mut bundle = Bundle::create(path).map_err(unwritable)?;
        let mut masks = Masks::default();
        let (mut open, mut written) = (None, Ok(()));
        let mut order = BTreeMap::new();
        self.logs
            .revisit(self.logs.records.iter().flatten(), |source, _, line| {
                let mut write = || {
                    if open.replace(source) != Some(source) {
                        let count = order.len() + 1;
                        let name = format!("{:03}.log", order.entry(source).or_insert(count));
                        bundle.start(name, self.logs.sources[source].modified)?;
                    }
                    writeln!(bundle.draft, "{}", masks.line(line))
                };
                if written.is_ok() {
                    written = write();
                }
            })?;
        let finish = || {
            written?;
            for (count, config) in (1..).zip(&self.logs.configs) {
                bundle.start(format!("{count:03}.conf"), Timestamp::now())?;
                for line in config.texts() {
                    writeln!(bundle.draft, "{}", masks.line(line))?;
                }
            }
            bundle.finish()
        };
        finish().map_err(unwritable)
    }

    /// Whether `other` has the same verdict, findings and settings, whatever its users are called.
    pub fn agrees_with(&self, other: &Self) -> bool {
        let gist = |diagnosis: &Self| {
            let all = diagnosis.findings.iter().chain(&diagnosis.unexplained);
            let mut findings: Vec<_> = all
                .map(|finding| (finding.causes.clone(), finding.count))
                .collect();
            findings.sort();
            let settings: Vec<_> = diagnosis
                .settings
                .iter()
                .map(|setting| setting.cause)
                .collect();
            (diagnosis.verdict, diagnosis.logins, findings, settings)
        };
        gist(self) == gist(other)
    }
}

struct Bundle<'a> {
    path: &'a Path,
    archive: Option<tar::Builder<GzEncoder<OutputFile>>>,
    /// The member that is being written, whose size a header needs first.
    draft: BufWriter<File>,
    member: Option<(String, Timestamp)>,
}

impl<'a> Bundle<'a> {
    fn create(path: &'a Path) -> io::Result<Self> {
        let name = path.to_string_lossy();
        let archive = if name.ends_with(".tar.gz") || name.ends_with(".tgz") {
            let file = OutputFile::create(path).map_err(io::Error::other)?;
            Some(tar::Builder::new(GzEncoder::new(
                file,
                Compression::default(),
            )))
        } else {
            DirBuilder::new().mode(0o700).create(path)?;
            None
        };
        Ok(Self {
            path,
            archive,
            draft: BufWriter::new(tempfile::tempfile()?),
            member: None,
        })
    }

    fn start(&mut self, name: String, modified: Timestamp) -> io::Result<()> {
        self.store()?;
        self.member = Some((name, modified));
        Ok(())
    }

    fn finish(mut self) -> io::Result<()> {
        self.store()?;
        match self.archive {
            Some(archive) => archive
                .into_inner()?
                .finish()?
                .commit()
                .map_err(io::Error::other),
            None => Ok(()),
        }
    }

    /// A member keeps its time of change, which gives the year of lines that have none.
    fn store(&mut self) -> io::Result<()> {
        let Some((name, modified)) = self.member.take() else {
            return Ok(());
        };
        let size = self.draft.stream_position()?;
        self.draft.rewind()?;
        let draft = self.draft.get_mut();
        if let Some(archive) = &mut self.archive {
            let mut header = tar::Header::new_gnu();
            header.set_size(size);
            header.set_mode(0o644);
            header.set_mtime(modified.as_second().try_into().unwrap_or(0));
            archive.append_data(&mut header, format!("bundle/{name}"), &mut *draft)?;
        } else {
            let mut file = File::create_new(self.path.join(name))?;
            io::copy(draft, &mut file)?;
            file.set_modified(modified.try_into().map_err(io::Error::other)?)?;
        }
        draft.set_len(0)?;
        draft.rewind()
    }
}

#[derive(Default)]
struct Masks {
    words: HashMap<String, usize>,
    addresses: HashMap<IpAddr, u32>,
}

impl Masks {
    fn line(&mut self, line: &str) -> String {
        let mut masked = String::with_capacity(line.len());
        let mut rest = line;
        while let Some(next) = rest.chars().next() {
            let before = &line[..line.len() - rest.len()];
            let run =
                |part: fn(char) -> bool| &rest[..rest.find(|c| !part(c)).unwrap_or(rest.len())];
            let word = run(|c| c.is_alphanumeric() || !c.is_ascii() || "._-$".contains(c));
            let long = run(|c| c.is_ascii_hexdigit() || ":.".contains(c));
            let address = [
                long,
                long.strip_suffix(':').unwrap_or(long),
                word.trim_end_matches('.'),
            ]
            .into_iter()
            .find_map(|text| Some((text, text.parse::<IpAddr>().ok()?)));
            let length = match address {
                Some((text, address)) => {
                    masked += &self.address(address).to_string();
                    text.len()
                }
                None if word.is_empty() => {
                    masked.push(if next.is_control() { ' ' } else { next });
                    next.len_utf8()
                }
                None => {
                    match is_upstreams(word) && !is_name(before, word, &rest[word.len()..]) {
                        true => masked += word,
                        false => masked += &self.pseudonym(word),
                    }
                    word.len()
                }
            };
            rest = &rest[length..];
        }
        masked
    }

    fn pseudonym(&mut self, word: &str) -> String {
        let count = self.words.len() + 1;
        format!(
            "name{}",
            self.words.entry(word.to_lowercase()).or_insert(count)
        )
    }

    fn address(&mut self, address: IpAddr) -> IpAddr {
        if address.is_loopback() || address.is_unspecified() {
            return address;
        }
        let count = self.addresses.len() as u32 + 1;
        let number = *self.addresses.entry(address).or_insert(count);
        match address {
            // The ranges that are set aside for tests and for documentation.
            IpAddr::V4(_) => Ipv4Addr::from(0xc612_0000 + number).into(),
            IpAddr::V6(_) => Ipv6Addr::from(0x2001_0db8 << 96 | u128::from(number)).into(),
        }
    }
}

/// Whether `word` stands where a name does, so that a user called `session` or `1234` is hidden.
fn is_name(before: &str, word: &str, after: &str) -> bool {
    const STARTS: [&str; 13] = [
        "@",
        "uid=",
        "UID=",
        "dc=",
        "DC=",
        "user=",
        "logname=",
        "rhost=",
        "id [",
        "start: ",
        "of '",
        "UniqueID=",
        "uniqueid=",
    ];
    let structure = word == "ANONYMOUS" || word == "uid" && after.starts_with('=');
    !structure && (after.starts_with('@') || STARTS.iter().any(|start| before.ends_with(start)))
}

fn is_upstreams(word: &str) -> bool {
    static WORDS: LazyLock<HashSet<&str>> =
        LazyLock::new(|| include_str!("words.txt").split_whitespace().collect());
    let word = word.trim_end_matches('.');
    let level = word
        .strip_prefix("0x")
        .is_some_and(|digits| digits.len() <= 5);
    level
        || WORDS.contains(word)
        || word
            .chars()
            .all(|c| c.is_ascii_digit() || ".-TZ".contains(c))
}
