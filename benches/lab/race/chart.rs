//! Draws the race as a bar chart, with a row of panels for each load and a column for each figure.

use std::path::Path;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::Candidate;
use crate::copies::Sample;
use crate::plan::Shape;
use crate::server::Server;
use crate::statistics::{median_of, sorted};

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

const MARGIN: i32 = 20;
const PANEL_WIDTH: i32 = 340;
/// The part of a panel's width that is kept for the number after the longest bar.
const FIGURE_WIDTH: i32 = 90;
const HEADER_HEIGHT: i32 = 58;
const ROW_HEIGHT: i32 = 26;
const FOOTER_HEIGHT: i32 = 48;

const INK: RGBColor = RGBColor(0x1f, 0x23, 0x28);
const FAINT_INK: RGBColor = RGBColor(0x59, 0x63, 0x6e);
const OURS: RGBColor = RGBColor(0x09, 0x69, 0xda);
const OURS_WITH_OPTION: RGBColor = RGBColor(0x80, 0xb8, 0xf5);
const PEER: RGBColor = RGBColor(0xe0, 0x8a, 0x1e);
const BARE: RGBColor = RGBColor(0xaf, 0xb8, 0xc1);

/// A column's title, its number of decimals, and the function that gets its value.
type Figure = (&'static str, usize, fn(&Sample) -> f64);
const FIGURES: [Figure; 2] = [
    ("CPU per copy", 2, |sample| sample.cpu_per_copy_us),
    ("p99 delay to the last listener", 0, |sample| sample.p99_us),
];

pub(super) fn draw(path: &Path, results: &[(Shape, Vec<Candidate>)]) -> anyhow::Result<()> {
    let first_load = &results[0].1;
    let names_width =
        8 * first_load.iter().map(|candidate| candidate.name().chars().count()).fold(0, usize::max) as i32;
    let load_height = HEADER_HEIGHT + ROW_HEIGHT * first_load.len() as i32 + MARGIN;
    let width = 2 * MARGIN + names_width + 2 * PANEL_WIDTH;
    let height = load_height * results.len() as i32 + FOOTER_HEIGHT;
    let area = SVGBackend::new(path, (width as u32, height as u32)).into_drawing_area();
    // The chart has a white background, so that it can be read on a dark page too.
    area.fill(&WHITE)?;

    // Every panel lists the servers in the same order, which is by CPU time in the first panel.
    let mut order: Vec<_> = (0..first_load.len()).collect();
    let cpu = |index: usize| median_of(&first_load[index].samples, FIGURES[0].2);
    order.sort_by(|&one, &other| cpu(one).total_cmp(&cpu(other)));
    for (top, (Shape { calls, listeners }, candidates)) in (0..).map(|row| row * load_height).zip(results) {
        let candidates: Vec<_> = order.iter().map(|&index| &candidates[index]).collect();
        let title = format!("{calls} calls × {listeners} listeners, on one core");
        write_text(&area, &title, (MARGIN, top + 22), ("sans-serif", 20, FontStyle::Bold).into_font().color(&INK))?;
        for (row, candidate) in (0..).zip(&candidates) {
            write_text(&area, &candidate.name(), (MARGIN, middle(top, row)), plain(&INK))?;
        }
        for (column, figure) in (0..).zip(FIGURES) {
            draw_panel(&area, (MARGIN + names_width + column * PANEL_WIDTH, top), figure, &candidates)?;
        }
    }
    let rounds = first_load[0].samples.len();
    let mut note = format!("Shorter is better. Medians of {rounds} interleaved rounds.");
    if first_load.iter().any(|candidate| candidate.server == Server::Rtpengine) {
        note += " rtpengine ran in user space, without its kernel module.";
    }
    write_text(&area, &note, (MARGIN, height - FOOTER_HEIGHT / 2), plain(&FAINT_INK))?;
    Ok(area.present()?)
}

fn draw_panel(
    area: &Area<'_>,
    (left, top): (i32, i32),
    figure: Figure,
    candidates: &[&Candidate],
) -> anyhow::Result<()> {
    let (title, decimals, value) = figure;
    write_text(area, title, (left, top + HEADER_HEIGHT - 8), plain(&FAINT_INK))?;
    let median = |candidate: &&Candidate| median_of(&candidate.samples, value);
    let longest = sorted(candidates, median)[candidates.len() - 1];
    for (row, candidate) in (0..).zip(candidates) {
        let colour = match candidate.server {
            Server::Auto => OURS,
            Server::Packet | Server::Socket | Server::Epoll => OURS_WITH_OPTION,
            Server::Rtpengine | Server::Gstreamer => PEER,
            Server::Relay | Server::XdpRelay => BARE,
        };
        let end = left + (median(candidate) / longest * f64::from(PANEL_WIDTH - FIGURE_WIDTH)) as i32;
        let y = middle(top, row);
        area.draw(&Rectangle::new([(left, y - 9), (end, y + 9)], colour.filled()))?;
        write_text(area, &format!("{:.decimals$} µs", median(candidate)), (end + 6, y), plain(&INK))?;
    }
    Ok(())
}

fn middle(top: i32, row: i32) -> i32 {
    top + HEADER_HEIGHT + ROW_HEIGHT * row + ROW_HEIGHT / 2 + 4
}

fn plain(colour: &RGBColor) -> TextStyle<'static> {
    ("sans-serif", 17).into_font().color(colour)
}

fn write_text(area: &Area<'_>, text: &str, at: (i32, i32), style: TextStyle<'_>) -> anyhow::Result<()> {
    Ok(area.draw_text(text, &style.pos(Pos::new(HPos::Left, VPos::Center)), at)?)
}
