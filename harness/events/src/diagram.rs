//! Draws arrows as a sequence diagram.

use std::collections::BTreeSet;
use std::fmt::Write;

use keyrig_token::printable;
use quick_xml::escape::escape;

use crate::sequence::{Arrow, Lane, Tone};

pub fn svg(arrows: &[Arrow<'_>]) -> String {
    let lanes: BTreeSet<Lane> = arrows
        .iter()
        .filter_map(|arrow| arrow.route)
        .flatten()
        .collect();
    let longest = arrows.iter().map(label_width).max().unwrap_or(0);
    let room = (LANE * lanes.len()).max(longest + 16).clamp(3 * LANE, ROOM);
    let step = (room / lanes.len().max(1)).max(NARROWEST_LANE);
    let x = |lane: Lane| MARGIN + step / 2 + step * lanes.range(..lane).count();
    let width = MARGIN + room.max(step * lanes.len());
    let height = ROW * (arrows.len() + 2);

    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12" text-anchor="middle" style="max-width:100%;height:auto">
<rect width="{width}" height="{height}" fill="#fff"/>
"##
    );
    for &lane in &lanes {
        let x = x(lane);
        let _ = writeln!(
            svg,
            r##"<text x="{x}" y="20" font-weight="bold" font-size="13">{lane}</text><path d="M{x} 28V{height}" stroke="#ccc"/>"##
        );
    }
    for (row, arrow) in arrows.iter().enumerate() {
        let y = ROW * (row + 2);
        let colour = match arrow.tone {
            Tone::Plain => "#444",
            Tone::Good => "#1a7f37",
            Tone::Bad => "#cf222e",
            Tone::Notable => "#9a6700",
            Tone::Unheard => "#6e7781",
        };
        let dashes = if arrow.tone == Tone::Unheard {
            r#" stroke-dasharray="5 4""#
        } else {
            ""
        };
        let weight = if arrow.tone == Tone::Plain {
            "normal"
        } else {
            "bold"
        };
        let _ = write!(
            svg,
            r##"<g fill="{colour}"><title>{}</title><text x="{}" y="{y}" text-anchor="end" fill="#666">{:.3} s</text>"##,
            lines(arrow),
            MARGIN - 6,
            arrow.seconds,
        );
        let (at, anchor, baseline) = match arrow.route.map(|[from, to]| (x(from), x(to))) {
            Some((from, to)) => {
                let back = if to > from { -8 } else { 8 };
                let _ = write!(
                    svg,
                    r#"<path d="M{from} {y}H{to}" stroke="{colour}"{dashes}/><path d="M{to} {y}l{back} -4v8z"/>"#
                );
                if to > from {
                    let last = width.saturating_sub(label_width(arrow)).max(MARGIN);
                    ((from + 8).min(last), "start", y - 5)
                } else {
                    let first = (MARGIN + label_width(arrow)).min(width);
                    ((from - 8).max(first), "end", y - 5)
                }
            }
            None => {
                let _ = write!(
                    svg,
                    r##"<rect x="{MARGIN}" y="{}" width="{}" height="20" rx="4" fill="#fff8c5"/>"##,
                    y - 14,
                    width - MARGIN - 4
                );
                ((MARGIN + width) / 2, "middle", y)
            }
        };
        let _ = writeln!(
            svg,
            r#"<text x="{at}" y="{baseline}" text-anchor="{anchor}" font-weight="{weight}">{}</text></g>"#,
            text(&arrow.label)
        );
    }
    svg + "</svg>\n"
}

pub fn html(arrows: &[Arrow<'_>]) -> String {
    if arrows.is_empty() {
        return String::new();
    }
    let mut html = format!(
        "<div>{}</div><details><summary>Log lines</summary><dl>",
        svg(arrows)
    );
    for arrow in arrows {
        let _ = write!(
            html,
            "<dt>{:.3} s: {}</dt><dd><pre>{}</pre></dd>",
            arrow.seconds,
            text(&arrow.label),
            lines(arrow)
        );
    }
    html + "</dl></details>\n"
}

/// About as many pixels as the label takes.
fn label_width(arrow: &Arrow<'_>) -> usize {
    let tenths = if arrow.tone == Tone::Plain { 68 } else { 76 };
    arrow.label.chars().count() * tenths / 10
}

fn lines(arrow: &Arrow<'_>) -> String {
    let last = &arrow.lines[arrow.lines.len().saturating_sub(MAX_LINES)..];
    last.iter()
        .map(|line| text(line))
        .collect::<Vec<_>>()
        .join("\n")
}

fn text(raw: &str) -> String {
    escape(printable(raw)).into_owned()
}

const MARGIN: usize = 64;
const LANE: usize = 190;
const NARROWEST_LANE: usize = 96;
/// With the margin, this fits a laptop's screen.
const ROOM: usize = 1040;
const ROW: usize = 28;
const MAX_LINES: usize = 8;
