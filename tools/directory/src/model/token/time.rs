//! Dates as the directory stores and compares them.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

/// Which end of a token's validity a date is.
#[derive(Clone, Copy)]
pub(crate) enum Edge {
    Start,
    End,
}

/// The first or last second in which a token counts. The server compares a generalized time
/// (RFC 4517) with the present one as text, so it ignores an offset, and a short form ends late.
pub(crate) fn parse(text: &str, edge: Edge) -> Option<Timestamp> {
    let (digits, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
    // Of what can follow the digits, only Z sorts after a digit.
    let late = rest == "Z";
    let filler = if late { "5959" } else { "0000" };
    let filled = format!("{digits}{}", filler.get(digits.len().checked_sub(10)?..)?);
    let civil = DateTime::strptime("%Y%m%d%H%M%S", filled).ok()?;
    // The last day of 9999, a common way to say "never", is beyond what a `Timestamp` holds.
    let second =
        (TimeZone::UTC.to_timestamp(civil)).map_or(Timestamp::MAX.as_second(), |t| t.as_second());
    let shift = match edge {
        Edge::Start => i64::from(late && digits.len() < 14),
        Edge::End => -i64::from(!late),
    };
    Timestamp::from_second(second + shift).ok()
}

pub(crate) fn text(time: Timestamp) -> String {
    time.strftime("%Y%m%d%H%M%SZ").to_string()
}

pub(crate) fn whole_second(time: Timestamp) -> Timestamp {
    Timestamp::from_second(time.as_second()).unwrap_or(time)
}

/// The start and the end of a parked entry: the first days of 9000 and 9999.
pub(crate) const PARKED: Timestamp = Timestamp::constant(221_845_392_000, 0);
pub(crate) const NEVER: Timestamp = Timestamp::constant(253_370_764_800, 0);
/// The end of a revoked entry. Released passkey records end a second earlier.
pub(crate) const REVOKED: Timestamp = Timestamp::constant(1, 0);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_counts_in_just_the_seconds_in_which_its_text_does() {
        let noon: Timestamp = "2030-01-02T12:00:00Z".parse().unwrap();
        for stored in [
            "20300102120000Z",
            "2030010212Z",
            "203001021230Z",
            "20300102120000.5Z",
            "203001021230+0130",
            "20300102120000-05",
        ] {
            let [start, end] = [Edge::Start, Edge::End].map(|edge| parse(stored, edge).unwrap());
            for offset in -2..3700 {
                let now = Timestamp::from_second(noon.as_second() + offset).unwrap();
                assert_eq!(start <= now, *stored <= *text(now), "{stored} at {now}");
                assert_eq!(end >= now, *stored >= *text(now), "{stored} at {now}");
            }
        }
        assert!(parse("99991231235959Z", Edge::End) > Some(NEVER));
        assert_eq!(parse("soon", Edge::End), None);
        assert_eq!(
            [PARKED, NEVER].map(text),
            ["90000101000000Z", "99990101000000Z"]
        );
    }
}
