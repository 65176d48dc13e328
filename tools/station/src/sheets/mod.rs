//! Handover pages: what a user needs for the first login, one printed page each.

use std::fmt::{self, Display};
use std::io::{self, Write};

use keyrig_token::{SecretText, printable};

use crate::profile::{Oath, Passkey};
use crate::{Method, Profile, Row};

/// A user, and what their key holds.
pub(crate) struct Holder {
    pub row: Row,
    pub pin: Option<SecretText>,
    /// The slot, the digits of its codes, and whether Enter follows.
    pub slot: Option<(u8, u32, bool)>,
    pub oath_digits: Option<u32>,
}

/// Writes one HTML document that loads nothing from elsewhere.
pub(crate) fn write(out: &mut impl Write, profile: &Profile, pages: &[Holder]) -> io::Result<()> {
    write!(
        out,
        "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n\
         <meta http-equiv=\"Content-Security-Policy\" \
         content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <title>Security key handover</title>\n<style>\n{}</style>\n</head>\n<body>\n",
        include_str!("style.css")
    )?;
    for holder in pages {
        let page = Page {
            profile,
            row: &holder.row,
            holder,
        };
        write!(out, "<article>\n{page}</article>\n")?;
    }
    writeln!(out, "</body>\n</html>")
}

struct Page<'a> {
    profile: &'a Profile,
    row: &'a Row,
    holder: &'a Holder,
}

impl Display for Page<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Profile {
            kerberos,
            oath,
            passkey,
            ..
        } = self.profile;
        self.head(f)?;
        if let (Some(pin), Some(passkey)) = (&self.holder.pin, passkey) {
            self.pin(f, pin, passkey)?;
        }
        writeln!(
            f,
            "<h2>How to log in</h2>\n<p>Until the helpdesk activates this key, \
             log in as you did before. From then on:</p>"
        )?;
        match (kerberos, self.holder.slot, oath) {
            (Method::Hotp, Some(slot), _) => self.with_slot(f, slot)?,
            (Method::Oath, _, Some(oath)) => self.with_oath(f, oath)?,
            _ => self.with_passkey(f)?,
        }
        self.foot(f)
    }
}

impl Page<'_> {
    fn head(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let row = self.row;
        writeln!(f, "<header>")?;
        if let Some(organization) = &self.profile.sheet.organization {
            writeln!(f, "<p>{}</p>", Text(organization))?;
        }
        let name = Text(row.name.as_ref().unwrap_or(&row.user));
        writeln!(f, "<h1>Security key for {name}</h1>\n</header>\n<dl>")?;
        let serial = row.serial.map(|serial| serial.to_string());
        for (term, value) in [
            ("Login", Some(&row.user)),
            ("Email", row.email.as_ref()),
            ("Key serial", serial.as_ref()),
            ("Model", row.model.as_ref()),
        ] {
            if let Some(value) = value {
                writeln!(f, "<dt>{term}</dt><dd>{}</dd>", Text(value))?;
            }
        }
        writeln!(f, "</dl>")
    }

    fn pin(&self, f: &mut fmt::Formatter<'_>, pin: &SecretText, passkey: &Passkey) -> fmt::Result {
        writeln!(
            f,
            "<div class=\"pin\">\n<p>First PIN</p>\n<b>{}</b>\n\
             <p>Keep this page apart from the key, and destroy it once you know your PIN. \
             After three wrong PINs, unplug the key and plug it in again. \
             Eight in a row block it.</p>\n</div>",
            Text(pin.expose())
        )?;
        let needed = self.profile.kerberos == Method::Passkey;
        let (title, lead) = match (needed, passkey.force_pin_change) {
            (true, true) => (
                "Change the PIN first",
                "The key will not log you in until you do. ",
            ),
            (true, false) => ("Choose your own PIN", ""),
            (false, true) => (
                "Keep the PIN for later",
                "The login below does not use it. The key's passkey works once it is changed. ",
            ),
            (false, false) => (
                "Keep the PIN for later",
                "The login below does not use it; it is for the key's passkey. ",
            ),
        };
        let length = (passkey.min_pin_length)
            .map(|least| format!(" It needs at least {least} characters."))
            .unwrap_or_default();
        writeln!(
            f,
            "<h2>{title}</h2>\n<p>{lead}Set a new PIN in Yubico Authenticator, or with \
             <code>ykman fido access change-pin</code>.{length}</p>"
        )
    }

    fn with_slot(&self, f: &mut fmt::Formatter<'_>, slot: (u8, u32, bool)) -> fmt::Result {
        let (slot, digits, enter) = slot;
        let touch = match slot {
            1 => "touch the key briefly",
            _ => "touch and hold the key for three seconds",
        };
        let enter = match enter {
            true => " and presses Enter",
            false => "; then press Enter",
        };
        let act = format!("{touch}. It types {digits} digits{enter}");
        self.with_code(f, "Plug in the key", &act)
    }

    fn with_oath(&self, f: &mut fmt::Formatter<'_>, oath: &Oath) -> fmt::Result {
        let first = format!(
            "Plug in the key, open Yubico Authenticator and choose <b>{}</b>{}",
            Text(&oath.issuer),
            if oath.touch {
                "; touch the key when it blinks"
            } else {
                ""
            }
        );
        let digits = self.holder.oath_digits.unwrap_or(oath.digits.count());
        let act = format!("type the {digits} digits that the app shows, and press Enter");
        self.with_code(f, &first, &act)
    }

    fn with_code(&self, f: &mut fmt::Formatter<'_>, first: &str, act: &str) -> fmt::Result {
        writeln!(
            f,
            "<ol>\n<li>{first}.</li>\n\
             <li>Enter your login, <b>{}</b>.</li>\n\
             <li>At <samp>First Factor</samp>, type your password and press Enter.</li>\n\
             <li>At <samp>Second Factor</samp>, {act}.</li>\n</ol>\n\
             <p>Where there is only one prompt, type your password and add the code straight \
             after it, with no space or Enter between. Each code works once.</p>\n\
             <p>For a Kerberos ticket in a terminal, run these and answer in that way:</p>\n\
             <pre>kinit -n -c ~/.armor\nkinit -T ~/.armor {}</pre>",
            Text(&self.row.user),
            Text(&shell_word(&self.row.user)),
        )
    }

    fn with_passkey(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "<ol>\n<li>Enter your login, <b>{}</b>.</li>\n\
             <li>When asked for your passkey device, plug in the key and press Enter.</li>\n\
             <li>Type the PIN, not your password, and press Enter.</li>\n\
             <li>Touch the key when it blinks.</li>\n</ol>",
            Text(&self.row.user)
        )
    }

    fn foot(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let contact = self.profile.sheet.contact.as_deref();
        writeln!(
            f,
            "<h2>If the key is lost or does not work</h2>\n\
             <p>Tell the helpdesk at once, and give the serial above.</p>"
        )?;
        contact.map_or(Ok(()), |text| writeln!(f, "<p><b>{}</b></p>", Text(text)))
    }
}

/// `word` as a shell would have to be given it.
fn shell_word(word: &str) -> String {
    match word
        .chars()
        .all(|c| c.is_alphanumeric() || "._-@".contains(c))
    {
        true => word.into(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

/// Someone's text, escaped for HTML.
struct Text<'a>(&'a str);

impl Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (at, line) in self.0.lines().enumerate() {
            if at > 0 {
                f.write_str("<br>")?;
            }
            for c in printable(line).chars() {
                match c {
                    '&' => f.write_str("&amp;")?,
                    '<' => f.write_str("&lt;")?,
                    '>' => f.write_str("&gt;")?,
                    '"' => f.write_str("&quot;")?,
                    _ => fmt::Write::write_char(f, c)?,
                }
            }
        }
        Ok(())
    }
}
