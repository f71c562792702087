//! Line charts, as SVG to put in a page.

use plotters::prelude::*;

const SIZE: (u32, u32) = (960, 290);
const INK: RGBColor = RGBColor(70, 78, 90);
const GRID: RGBColor = RGBColor(228, 231, 236);

/// Okabe and Ito's colours, which the colour-blind can tell apart.
pub(super) mod colour {
    use plotters::style::RGBColor;

    pub(in crate::report) const BLUE: RGBColor = RGBColor(0, 114, 178);
    pub(in crate::report) const SKY: RGBColor = RGBColor(86, 180, 233);
    pub(in crate::report) const GREEN: RGBColor = RGBColor(0, 158, 115);
    pub(in crate::report) const ORANGE: RGBColor = RGBColor(230, 159, 0);
    pub(in crate::report) const RED: RGBColor = RGBColor(213, 94, 0);
    pub(in crate::report) const PURPLE: RGBColor = RGBColor(204, 121, 167);
    pub(in crate::report) const GREY: RGBColor = RGBColor(150, 150, 150);
}

pub(super) struct Line {
    pub(super) label: &'static str,
    pub(super) colour: RGBColor,
    /// `None` is a gap in the line.
    pub(super) points: Vec<Option<(f64, f64)>>,
}

pub(super) struct Axis {
    pub(super) range: std::ops::Range<f64>,
    /// The most labels to put on the axis.
    pub(super) marks: usize,
    pub(super) label: fn(f64) -> String,
}

/// Returns the HTML for a legend, followed by the chart.
pub(super) fn draw(x: Axis, y: Axis, lines: &[Line]) -> anyhow::Result<String> {
    let lines = lines.iter().filter(|line| line.points.iter().any(Option::is_some));
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin(10)
            .margin_right(32)
            .x_label_area_size(24)
            .y_label_area_size(70)
            .build_cartesian_2d(x.range, y.range)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(GRID)
            .axis_style(GRID)
            .label_style(("sans-serif", 15).into_font().color(&INK))
            .x_labels(x.marks)
            .y_labels(y.marks)
            .x_label_formatter(&|&value| (x.label)(value))
            .y_label_formatter(&|&value| (y.label)(value))
            .draw()?;
        for line in lines.clone() {
            for stretch in line.points.split(Option::is_none) {
                let points = stretch.iter().flatten().copied();
                match stretch.len() {
                    0 => continue,
                    1 => chart.draw_series(points.map(|point| Circle::new(point, 2, line.colour.filled())))?,
                    _ => chart.draw_series(LineSeries::new(points, line.colour.stroke_width(2)))?,
                };
            }
        }
        area.present()?;
    }
    let key = |&Line { label, colour: RGBColor(r, g, b), .. }: &Line| {
        format!("<span><i style=\"background:rgb({r},{g},{b})\"></i>{label}</span>")
    };
    Ok(format!("<p class=\"legend\">{}</p>\n{svg}", lines.map(key).collect::<String>()))
}
