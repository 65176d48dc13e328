//! Finding a USB key's card. PC/SC does not say which reader belongs to which USB device.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use super::{Key, patiently};
use crate::bus::{CardLink, Guess, Readers};
use crate::{Error, Firmware, Port};

impl Key {
    pub(crate) fn card_link(&self) -> Result<CardLink, Error> {
        self.find_card().map(|(_, link)| link)
    }

    pub(super) fn own_reader(&self) -> Result<Port, Error> {
        self.find_card().map(|(reader, _)| reader)
    }

    /// The reader whose card has the key's serial, and a connection to it.
    fn find_card(&self) -> Result<(Port, CardLink), Error> {
        let (bus, port) = (&self.reach.bus, &self.reach.port);
        patiently(|last| match bus.0.readers(port)? {
            Readers::Own => self.ask(port),
            Readers::Among { readers, .. } if self.info.serial.is_none() && readers.len() > 1 => {
                Err(self.unsupported("use beside other keys, as it hides its serial"))
            }
            Readers::Among { readers, complete } => {
                (self.search(readers)).map_err(|failures| self.blame(failures, complete, last))
            }
        })
    }

    /// Why the card was not found. Until every key has its reader, and no reader is coming or going,
    /// a failure may well be another key's; [`Error::NoReader`] then has the search repeated.
    fn blame(&self, failures: Vec<(Guess, Error)>, complete: bool, last: bool) -> Error {
        let key = self.to_string();
        if (self.reach.bus.ports()).is_ok_and(|ports| !ports.contains(self.port())) {
            return Error::unplugged(&key, "it is no longer there");
        }
        let in_flux = |error: &Error| matches!(error, Error::Busy { .. } | Error::Unplugged { .. });
        let settled = last || !failures.iter().any(|(_, error)| in_flux(error));
        let ours = |(guess, _): &(Guess, Error)| settled && (complete || *guess == Guess::Same);
        let likeliest = (failures.into_iter().filter(ours)).min_by_key(|(guess, _)| *guess);
        likeliest.map_or(Error::NoReader { key }, |(_, error)| error)
    }

    /// Asks one reader after another, the likeliest first, since asking takes an old key from its
    /// other interfaces for 3 s. One that is in use may not answer for long, so the search goes on
    /// without it. Each reader comes with whether it is in use.
    fn search(
        &self,
        mut readers: Vec<(Port, bool)>,
    ) -> Result<(Port, CardLink), Vec<(Guess, Error)>> {
        let bus = &self.reach.bus;
        let guess = |reader: &Port| bus.0.guess(reader, self.info.serial);
        let (tell, answers) = mpsc::channel();
        let mut failures = Vec::new();
        let mut sort = |(guess, answer)| match answer {
            Ok(link) => Some(link),
            Err(Error::WrongKey { .. }) => None,
            Err(error) => {
                failures.push((guess, error));
                None
            }
        };
        // Other threads identify readers meanwhile, so each turn ranks the rest afresh.
        while let Some(at) =
            (0..readers.len()).min_by_key(|&n| (guess(&readers[n].0), readers[n].1))
        {
            let (reader, in_use) = readers.remove(at);
            let guess = guess(&reader);
            let (key, tell, asked) = (self.clone(), tell.clone(), reader.clone());
            // Nobody listens once the card is found.
            let ask = move || drop(tell.send((guess, key.ask(&asked))));
            let wait = match (in_use, guess) {
                (false, _) => IDLE_READER,
                (true, Guess::Same) => OWN_BUSY_READER,
                (true, _) => BUSY_READER,
            };
            let answer = match thread::Builder::new().spawn(ask) {
                Ok(_) => answers.recv_timeout(wait).ok(),
                Err(_) => Some((guess, self.ask(&reader))),
            };
            if let Some(link) = (answer.into_iter().chain(answers.try_iter())).find_map(&mut sort) {
                return Ok(link);
            }
        }
        drop(tell);
        answers.iter().find_map(&mut sort).ok_or(failures)
    }

    fn ask(&self, reader: &Port) -> Result<(Port, CardLink), Error> {
        let (link, info) = self.reach.card(reader)?;
        // yubikit takes a card that answers nothing, as one that is just leaving, for the oldest NEO.
        if info.firmware == Firmware(3, 0, 0) && self.info.firmware != info.firmware {
            let key = self.to_string();
            return Err(Error::Busy { key });
        }
        self.reach.bus.0.note(reader, info.serial);
        Ok((reader.clone(), self.confirm((link, info))?))
    }
}

/// Longer than an old key's change of interface.
const IDLE_READER: Duration = Duration::from_secs(4);
const OWN_BUSY_READER: Duration = Duration::from_secs(1);
const BUSY_READER: Duration = Duration::from_millis(50);
