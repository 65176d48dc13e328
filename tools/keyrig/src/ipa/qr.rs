//! QR codes, on a terminal and as PNG.

use std::io::{self, IsTerminal, Write};

use keyrig_files::OutputFile;
use qrcodegen::QrCode;

use crate::output;

/// Two rows of modules to a line, black on white unless `NO_COLOR` forbids that.
pub fn draw(code: &QrCode, out: &mut dyn Write) -> io::Result<()> {
    let (on, off) = match io::stdout().is_terminal() && output::colours_allowed() {
        true => ("\x1b[30;107m", "\x1b[0m"),
        false => ("", ""),
    };
    let span = -MARGIN..code.size() + MARGIN;
    for y in span.clone().step_by(2) {
        let cell = |x| match (code.get_module(x, y), code.get_module(x, y + 1)) {
            (true, true) => '█',
            (true, false) => '▀',
            (false, true) => '▄',
            (false, false) => ' ',
        };
        writeln!(
            out,
            "{on}{}{off}",
            span.clone().map(cell).collect::<String>()
        )?;
    }
    Ok(())
}

/// One bit for each pixel and eight pixels for each module, so that a module is a byte.
pub fn write_png(code: &QrCode, out: &mut OutputFile) -> Result<(), png::EncodingError> {
    let span = -MARGIN..code.size() + MARGIN;
    let side = 8 * span.len() as u32;
    let row = |y| {
        span.clone()
            .map(move |x| if code.get_module(x, y) { 0 } else { 0xff })
    };
    let pixels: Vec<u8> = span.clone().flat_map(|y| [y; 8]).flat_map(row).collect();
    let mut encoder = png::Encoder::new(out, side, side);
    encoder.set_depth(png::BitDepth::One);
    let mut writer = encoder.write_header()?;
    writer.write_image_data(&pixels)?;
    writer.finish()
}

const MARGIN: i32 = 4;
