//! The race as bars: a row of panels for each load, and a column for each figure.

use std::path::Path;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{Entrant, Kind};
use crate::copies::Sample;
use crate::plan::Shape;
use crate::statistics::{median_of, sorted};

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

const MARGIN: i32 = 20;
const PANEL_WIDTH: i32 = 340;
/// Of a panel's width, what is kept for the figure after the longest bar.
const FIGURE_WIDTH: i32 = 90;
const HEAD_HEIGHT: i32 = 58;
const ROW_HEIGHT: i32 = 26;
const FOOT_HEIGHT: i32 = 48;

const INK: RGBColor = RGBColor(0x1f, 0x23, 0x28);
const FAINT_INK: RGBColor = RGBColor(0x59, 0x63, 0x6e);
const OURS: RGBColor = RGBColor(0x09, 0x69, 0xda);
const PEER: RGBColor = RGBColor(0xe0, 0x8a, 0x1e);
const BARE: RGBColor = RGBColor(0xaf, 0xb8, 0xc1);

/// Its title, its decimals and its value.
type Figure = (&'static str, usize, fn(&Sample) -> f64);
const FIGURES: [Figure; 2] = [
    ("CPU per copy", 2, |sample| sample.cpu_per_copy_us),
    ("p99 delay to the last listener", 0, |sample| sample.p99_us),
];

pub(super) fn draw(path: &Path, results: &[(Shape, Vec<Entrant>)]) -> anyhow::Result<()> {
    let field = &results[0].1;
    let names_width = 8 * field.iter().map(|entrant| entrant.name().chars().count()).fold(0, usize::max) as i32;
    let load_height = HEAD_HEIGHT + ROW_HEIGHT * field.len() as i32 + MARGIN;
    let (width, height) =
        (2 * MARGIN + names_width + 2 * PANEL_WIDTH, load_height * results.len() as i32 + FOOT_HEIGHT);
    let area = SVGBackend::new(path, (width as u32, height as u32)).into_drawing_area();
    // A ground of its own, so that it reads the same on a dark page.
    area.fill(&WHITE)?;

    // Every panel has the order of the first.
    let mut order: Vec<_> = (0..field.len()).collect();
    let cpu = |place: usize| median_of(&field[place].samples, FIGURES[0].2);
    order.sort_by(|&one, &other| cpu(one).total_cmp(&cpu(other)));
    for (top, (Shape { calls, listeners }, entrants)) in (0..).map(|row| row * load_height).zip(results) {
        let entrants: Vec<_> = order.iter().map(|&place| &entrants[place]).collect();
        let title = format!("{calls} calls × {listeners} listeners, on one core");
        write(&area, &title, (MARGIN, top + 22), ("sans-serif", 20, FontStyle::Bold).into_font().color(&INK))?;
        for (row, entrant) in (0..).zip(&entrants) {
            write(&area, &entrant.name(), (MARGIN, middle(top, row)), plain(&INK))?;
        }
        for (column, figure) in (0..).zip(FIGURES) {
            draw_panel(&area, (MARGIN + names_width + column * PANEL_WIDTH, top), figure, &entrants)?;
        }
    }
    let rounds = field[0].samples.len();
    let mut note = format!("Shorter is better. Medians of {rounds} interleaved rounds.");
    if field.iter().any(|entrant| entrant.kind == Kind::Rtpengine) {
        note += " rtpengine ran in user space, without its kernel module.";
    }
    write(&area, &note, (MARGIN, height - FOOT_HEIGHT / 2), plain(&FAINT_INK))?;
    Ok(area.present()?)
}

fn draw_panel(area: &Area<'_>, (left, top): (i32, i32), figure: Figure, entrants: &[&Entrant]) -> anyhow::Result<()> {
    let (title, decimals, value) = figure;
    write(area, title, (left, top + HEAD_HEIGHT - 8), plain(&FAINT_INK))?;
    let median = |entrant: &&Entrant| median_of(&entrant.samples, value);
    let longest = sorted(entrants, median)[entrants.len() - 1];
    for (row, entrant) in (0..).zip(entrants) {
        let colour = match entrant.kind {
            Kind::Uring | Kind::Epoll | Kind::Xdp => OURS,
            Kind::Rtpengine | Kind::Gstreamer => PEER,
            Kind::Relay | Kind::XdpRelay => BARE,
        };
        let (end, y) =
            (left + (median(entrant) / longest * f64::from(PANEL_WIDTH - FIGURE_WIDTH)) as i32, middle(top, row));
        area.draw(&Rectangle::new([(left, y - 9), (end, y + 9)], colour.filled()))?;
        write(area, &format!("{:.decimals$} µs", median(entrant)), (end + 6, y), plain(&INK))?;
    }
    Ok(())
}

fn middle(top: i32, row: i32) -> i32 {
    top + HEAD_HEIGHT + ROW_HEIGHT * row + ROW_HEIGHT / 2 + 4
}

fn plain(colour: &RGBColor) -> TextStyle<'static> {
    ("sans-serif", 17).into_font().color(colour)
}

fn write(area: &Area<'_>, text: &str, at: (i32, i32), style: TextStyle<'_>) -> anyhow::Result<()> {
    Ok(area.draw_text(text, &style.pos(Pos::new(HPos::Left, VPos::Center)), at)?)
}
