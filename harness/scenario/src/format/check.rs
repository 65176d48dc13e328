//! What the types alone do not catch, found while each value still knows its line.

use keyrig_harness::Profile;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{Code, Document, Expect, Flaw, Step, TokenKind, table_of};

pub fn version(root: &DeTable<'_>) -> Result<(), Flaw> {
    let Some(format) = root.get("format") else {
        return Err(Flaw::new(
            0,
            "the file does not say its format",
            "start a scenario with `format = 1`",
        ));
    };
    match format.get_ref().as_integer().map(|number| number.as_str()) {
        Some("1") => Ok(()),
        Some(other) if other.parse::<u64>().is_ok_and(|number| number > 1) => Err(Flaw::new(
            format.span().start,
            format!("the file has format {other}, and this keyrig-lab knows only format 1"),
            "upgrade keyrig-lab",
        )),
        _ => Err(Flaw::new(
            format.span().start,
            "the format is not a version number",
            "write `format = 1`",
        )),
    }
}

/// Checks that names are plain, and that each which is used is defined.
pub fn names(root: &DeTable<'_>) -> Result<(), Flaw> {
    for section in ["users", "tokens", "proxies", "services", "radius"] {
        for (name, body) in table_of(root.get(section)).into_iter().flatten() {
            let plain = |c: char| c.is_ascii_alphanumeric() || "._-@".contains(c);
            if !name
                .get_ref()
                .starts_with(|c: char| c.is_ascii_alphanumeric())
                || !name.get_ref().chars().all(plain)
            {
                let cause = format!("`{}` cannot be a name here", name.get_ref());
                return Err(Flaw::new(
                    name.span().start,
                    cause,
                    "use letters, digits, dots, dashes and underscores",
                ));
            }
            references(root, body.get_ref())?;
        }
    }
    root.get("steps")
        .map_or(Ok(()), |steps| references(root, steps.get_ref()))
}

fn references(root: &DeTable<'_>, value: &DeValue<'_>) -> Result<(), Flaw> {
    if let Some(items) = value.as_array() {
        return items
            .iter()
            .try_for_each(|item| references(root, item.get_ref()));
    }
    for (key, value) in value.as_table().into_iter().flatten() {
        let (section, what) = match key.get_ref().as_ref() {
            "user" | "owner" | "manager" | "by" => ("users", "user"),
            "token" => ("tokens", "token"),
            "proxy" => ("proxies", "proxy"),
            "to" => ("services", "service"),
            "steps" => return references(root, value.get_ref()),
            _ => continue,
        };
        let defined = table_of(root.get(section))
            .into_iter()
            .flat_map(DeTable::keys)
            .map(|key| key.get_ref().as_ref());
        let defined: Vec<&str> = defined.chain((what == "user").then_some("admin")).collect();
        if let Some(name) = value
            .get_ref()
            .as_str()
            .filter(|name| !defined.contains(name))
        {
            return Err(Flaw::unknown(value.span().start, what, name, defined));
        }
    }
    Ok(())
}

/// Turns each step `{ do = "x", ... }` into `{ x = { ... } }`, which serde reads with its places.
pub fn tag_steps(parent: &mut DeTable<'_>) -> Result<(), Flaw> {
    let Some(DeValue::Array(steps)) = parent.get_mut("steps").map(Spanned::get_mut) else {
        return Ok(());
    };
    for step in steps.iter_mut() {
        let span = step.span();
        let no_action = || {
            Flaw::new(
                span.start,
                "the step does not say what it does",
                "add a line such as do = \"kinit\"",
            )
        };
        let DeValue::Table(table) = step.get_mut() else {
            return Err(no_action());
        };
        let action = table.remove("do").ok_or_else(no_action)?;
        let place = action.span();
        let DeValue::String(action) = action.into_inner() else {
            return Err(no_action());
        };
        if let Some((_, own)) = LOGIN_KEYS.iter().find(|(name, _)| *name == action) {
            let valid = || own.iter().chain(&COMMON_KEYS).copied();
            if let Some(key) = table
                .keys()
                .find(|key| valid().all(|valid| valid != key.get_ref()))
            {
                return Err(Flaw::unknown(
                    key.span().start,
                    &format!("key of a {action} step"),
                    key.get_ref(),
                    valid(),
                ));
            }
        }
        tag_steps(table)?;
        let body = Spanned::new(span, DeValue::Table(std::mem::take(table)));
        table.insert(Spanned::new(place, action), body);
    }
    Ok(())
}

/// Refuses what could not run, and what could not fail.
pub fn sense(document: &Document) -> Result<(), Flaw> {
    if document.lab.profile == Profile::Mit
        && !(document.tokens.is_empty() && document.proxies.is_empty())
    {
        return Err(Flaw::new(
            0,
            "the mit profile has no tokens or proxies",
            "give the user an `otp` string, and a [radius] account",
        ));
    }
    let mut pressed = Vec::new();
    for step in &document.steps {
        let nested = if let Step::Together(together) = step.get_ref() {
            &together.steps[..]
        } else {
            &[]
        };
        if let Some(other) = nested
            .iter()
            .find(|step| step.get_ref().attempt().is_none())
        {
            return Err(Flaw::new(
                other.span().start,
                "only logins can run together",
                "move this step out",
            ));
        }
        nested
            .iter()
            .chain([step])
            .try_for_each(|step| one_step(document, step, &mut pressed))?;
    }
    match document
        .steps
        .iter()
        .any(|step| step.get_ref().expectations().is_some())
    {
        true => Ok(()),
        false => Err(Flaw::new(
            0,
            "no step of the scenario can fail",
            "add a login, such as do = \"kinit\"",
        )),
    }
}

fn one_step<'a>(
    document: &Document,
    step: &'a Spanned<Step>,
    pressed: &mut Vec<&'a str>,
) -> Result<(), Flaw> {
    let refuse = |cause: &str, help: &str| Err(Flaw::new(step.span().start, cause, help));
    let kind = |name: &String| document.tokens.get(name).map(|token| token.kind);
    if let Some((expect, known)) = step.get_ref().expectations() {
        if [Some(expect), known]
            .into_iter()
            .flatten()
            .any(|expect| *expect == Expect::default())
        {
            return refuse(
                "the step expects nothing",
                "give at least result = \"accepted\" or \"refused\"",
            );
        }
        if known.is_some() && document.known.is_none() {
            return refuse(
                "the step has a known symptom, but no source",
                "add [known] with `versions` and `source`",
            );
        }
    }
    match step.get_ref() {
        Step::Touch(touch) if kind(&touch.token).is_none_or(TokenKind::is_hotp) => {
            pressed.push(&touch.token)
        }
        Step::Touch(_) => {
            return refuse(
                "only a HOTP token has presses to count",
                "use drift for a TOTP token",
            );
        }
        Step::Drift(drift) if kind(&drift.token) != Some(TokenKind::Totp) => {
            return refuse(
                "only a TOTP token has a clock",
                "use touch for a HOTP token",
            );
        }
        Step::Fault(fault) if fault.fault().is_none() => {
            return refuse(
                "a fault needs exactly one effect",
                "give one of delay_request, delay_reply, drop, duplicate and cut",
            );
        }
        Step::Replication(_) if !document.lab.replica => {
            return refuse("there is no replica", "add replica = true under [lab]");
        }
        _ => {}
    }
    let Some(attempt) = step.get_ref().attempt() else {
        return Ok(());
    };
    match (&attempt.token, attempt.code) {
        _ if attempt.at_replica && !document.lab.replica => {
            refuse("there is no replica", "add replica = true under [lab]")
        }
        (None, Some(Code::Next | Code::Last)) => {
            refuse("the step has a code, but no token", "add token = \"NAME\"")
        }
        (Some(token), Some(Code::Last)) if !pressed.contains(&token.as_str()) => refuse(
            "the token has given no code yet, so there is no last one",
            "use code = \"next\" first",
        ),
        (Some(token), None | Some(Code::Next)) => {
            pressed.push(token);
            Ok(())
        }
        _ => Ok(()),
    }
}

const COMMON_KEYS: [&str; 7] = [
    "user",
    "token",
    "code",
    "password",
    "at_replica",
    "expect",
    "known",
];
const LOGIN_KEYS: [(&str, &[&str]); 10] = [
    ("kinit", &["answers", "armor", "certificate"]),
    (
        "bind",
        &["answers", "dn", "require_otp", "at_once", "rounds"],
    ),
    ("sync", &["gap", "name_token"]),
    ("pam", &["answers", "service", "stack", "options"]),
    ("passwd", &["answers"]),
    ("ssh", &["answers", "method"]),
    ("radius", &["answers"]),
    ("web-login", &["answers"]),
    ("web-sync", &["gap"]),
    ("web-passwd", &[]),
];
