//! What free text says of tokens: a title above a list, a comment, or the name of a model.

use keyrig_files::table::{Row, heading};
use keyrig_token::{Kind, Suite};

use crate::{Entry, Warning};

/// The ways in which some text departs from the standards' defaults.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Hints {
    sha2: bool,
    eight_digits: bool,
    sixty_seconds: bool,
    totp: bool,
}

impl Hints {
    pub fn take_from(&mut self, row: &Row) {
        self.take(&row.cells().map(|(_, cell)| cell).collect::<String>());
    }

    /// Warns of what the hints and the token's model suggest, and the token does not state.
    pub fn review(entry: &mut Entry) {
        let (mut hints, token) = (entry.hints, &entry.token);
        if let Some(model) = &token.model {
            hints.take(model);
        }
        let hotp = matches!(token.kind, Kind::Hotp { .. });
        let suggested = [
            (
                hints.sha2 && token.suite == Suite::Unstated,
                "hash",
                "a SHA-2 hash",
            ),
            (
                hints.eight_digits && token.digits.is_none(),
                "digits",
                "8 digits",
            ),
            (
                hints.sixty_seconds && matches!(token.kind, Kind::Totp { period: None, .. }),
                "step",
                "a step of 60 s",
            ),
            (
                (hints.totp || hints.sixty_seconds) && hotp && !entry.type_is_stated,
                "type",
                "TOTP",
            ),
        ];
        for (_, flag, what) in suggested.into_iter().filter(|&(holds, ..)| holds) {
            entry.warnings.push(Warning::Suggested { flag, what });
        }
    }

    fn take(&mut self, text: &str) {
        let text = heading(text);
        let has = |signs: &[&str]| signs.iter().any(|sign| text.contains(sign));
        self.sha2 |= has(&["sha2", "sha384", "sha512"]);
        self.eight_digits |= has(&["8digit", "digits8", "length8"]);
        self.sixty_seconds |=
            has(&["60sec", "step60", "interval60", "period60"]) || has(&["60s"]) && !has(&["60se"]);
        self.totp |= has(&["totp", "timebased"]);
    }
}
