//! A key's dates and policy. RFC 6030 forbids using a key whose policy is not understood.

use jiff::Timestamp;

use super::Quirk;
use crate::encoding::{date, number};
use crate::error::{Fault, Quoted};
use crate::xml::Node;
use crate::{Dates, Entry, Warning};

pub(super) fn read(policy: Node, entry: &mut Entry) -> Result<(), Fault> {
    entry.policy_dates = narrowed(entry.policy_dates, policy, entry)?;
    let mut unmet = Vec::new();
    let usages = || policy.children().filter(|node| node.is("KeyUsage"));
    if usages()
        .next()
        .is_some_and(|first| first.text() != "OTP" || first.padded())
    {
        entry.quirks.push(Quirk::KeyUsage);
    }
    if usages().any(|node| node.text() != "OTP") {
        entry.unread.push("KeyUsage");
        if !usages().any(|node| node.text().eq_ignore_ascii_case("OTP")) {
            unmet.push("does not allow one-time passwords".into());
        }
    }
    for node in policy.children() {
        if node.is("PINPolicy") {
            entry.unread.push("PINPolicy");
            entry.quirks.push(Quirk::PinPolicy);
            let mode = node.attribute("PINUsageMode").unwrap_or_default();
            let understood =
                node.children().next().is_none() && node.other_attribute(&PIN_ATTRIBUTES).is_none();
            match mode.to_ascii_lowercase().as_str() {
                "algorithmic" => entry.warnings.push(Warning::PinInCode),
                // The device checks such a PIN itself.
                "local" if understood => {}
                _ => unmet.push("has a PIN rule for the server".into()),
            }
        } else if node.is("NumberOfTransactions") {
            number::<u64>("NumberOfTransactions", node.text())?;
            entry.unread.push("NumberOfTransactions");
            entry.quirks.push(Quirk::Transactions);
            unmet.push("limits the number of its uses".into());
        } else if !["StartDate", "ExpiryDate", "KeyUsage"]
            .iter()
            .any(|name| node.is(name))
        {
            entry.unread.push("unknown policy");
            unmet.push(format!(
                "has the unknown rule {}",
                Quoted::name(node.name())
            ));
        }
    }
    entry
        .warnings
        .extend(unmet.into_iter().map(Warning::Policy));
    Ok(())
}

/// `dates`, narrowed to those among `holder`'s children.
pub(super) fn narrowed(
    (start, end): Dates,
    holder: Node,
    entry: &mut Entry,
) -> Result<Dates, Fault> {
    let own_start = instant("StartDate", holder.child("StartDate"), entry)?;
    let own_end = holder
        .child("ExpiryDate")
        .or_else(|| holder.child("Expiry"));
    let own_end = instant("ExpiryDate", own_end, entry)?;
    Ok((start.max(own_start), end.into_iter().chain(own_end).min()))
}

fn instant(
    field: &'static str,
    node: Option<Node>,
    entry: &mut Entry,
) -> Result<Option<Timestamp>, Fault> {
    let Some(node) = node.filter(|node| !node.text().is_empty()) else {
        return Ok(None);
    };
    let (instant, zoned) = date(field, node.text())?;
    entry
        .quirks
        .extend(node.padded().then_some(Quirk::DateBlanks));
    entry
        .quirks
        .extend((!zoned).then_some(Quirk::DateWithoutZone));
    Ok(Some(instant))
}

const PIN_ATTRIBUTES: [&str; 6] = [
    "PINKeyId",
    "PINUsageMode",
    "MaxFailedAttempts",
    "MinLength",
    "MaxLength",
    "PINEncoding",
];
