//! Pairs of commands that aim at one user's keys, which chance alone seldom draws.

use proptest::prelude::*;
use proptest::sample::select;

use super::action::Command;
use super::cast::{Opening, Password, Person};
use crate::{AuthType, Fallback, Start};

pub fn rivals() -> impl Strategy<Value = (Opening, Vec<Command>, [Command; 2])> {
    let (user, fallback) = (0, Fallback::Guard);
    let import = |token, start| Command::Import {
        token,
        user: Some(user),
        start,
        dated: false,
        renamed: false,
    };
    let add = |passkey, start| Command::AddPasskey {
        passkey,
        user,
        start,
    };
    let remove = |passkey| Command::RemovePasskey {
        passkey,
        user,
        fallback,
    };
    let switch = |disabled| Command::Switch {
        pick: 0,
        disabled,
        fallback,
    };
    let activate = Command::Activate {
        user,
        key: None,
        method: None,
    };
    let gone = Command::Gone {
        user,
        key: None,
        codes: 0,
    };
    let (undo, offboard) = (Command::Undo { user }, Command::Offboard { user });
    let (token, passkey) = (import(0, Start::Inactive), add(0, Start::Inactive));

    let stages = vec![
        (
            vec![passkey.clone()],
            vec![activate.clone(), gone.clone(), remove(0)],
        ),
        (
            vec![token.clone()],
            vec![activate.clone(), gone.clone(), offboard.clone()],
        ),
        (
            vec![add(0, Start::Active), add(1, Start::Active)],
            vec![remove(0), remove(1)],
        ),
        (
            vec![token.clone(), activate.clone(), passkey],
            vec![activate.clone(), undo.clone(), gone.clone()],
        ),
        (
            vec![token.clone(), activate.clone(), switch(true)],
            vec![switch(false), undo, gone.clone()],
        ),
        (
            vec![token, activate],
            vec![
                import(1, Start::Active),
                add(0, Start::Active),
                offboard,
                gone,
            ],
        ),
    ];
    let types: Vec<&'static [AuthType]> = vec![&[], &[AuthType::Otp], &[AuthType::Passkey]];
    (select(types), select(stages)).prop_flat_map(|(types, (earlier, commands))| {
        let person = Person {
            types,
            password: Password::Valid,
            linked: false,
        };
        let opening = Opening {
            realm: &[],
            enforced: false,
            users: [person.clone(), person],
        };
        (
            Just(opening),
            Just(earlier),
            [select(commands.clone()), select(commands)],
        )
    })
}
