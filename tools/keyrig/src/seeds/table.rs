//! The flags that say how a table is read, be it a roster or a list of seeds.

use clap::Args;
use keyrig_files::Encoding;
use keyrig_files::table::{Choice, Options};
use keyrig_token::{Class, Problem, quoted};

#[derive(Args)]
pub struct TableFlags {
    /// Say what a column holds, as in 'Tag=serial'; one with no title goes by its number
    #[arg(long, value_name = "TITLE=FIELD")]
    column: Vec<Choice>,
    /// Leave out a column that does not matter
    #[arg(long, value_name = "TITLE")]
    ignore_column: Vec<String>,
    /// The sheet of a workbook to read [default: the only one with a table]
    #[arg(long, value_name = "NAME")]
    sheet: Option<String>,
    /// The code page of a file that is not UTF-8 or UTF-16, such as windows-1252
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    encoding: Option<&'static Encoding>,
}

impl TableFlags {
    pub fn options(&self) -> Options {
        let ignored = self.ignore_column.iter().map(|title| Choice {
            title: title.clone(),
            field: None,
        });
        Options {
            encoding: self.encoding,
            sheet: self.sheet.clone(),
            choices: self.column.iter().cloned().chain(ignored).collect(),
        }
    }

    /// Refuses a flag that names no column, or a column of each file. `found` has, for each file,
    /// the choices that named one of its columns.
    pub fn check(&self, found: &[&[Choice]]) -> Result<(), Problem> {
        for choice in self.options().choices {
            let title = quoted(&choice.title);
            let (cause, help) = match found.iter().filter(|file| file.contains(&choice)).count() {
                1 => continue,
                0 => (
                    format!("there is no column {title}"),
                    "give its title or, if it has none of its own, its number from 1",
                ),
                _ => (
                    format!("both the seed file and the roster have a column {title}"),
                    "rename the roster's, or convert the seed file first with `keyrig seeds convert`",
                ),
            };
            return Err(Problem::new(Class::Input, cause, help));
        }
        Ok(())
    }
}

fn encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes())
        .ok_or("name a code page such as windows-1252, windows-1250, shift_jis or macintosh")
}
