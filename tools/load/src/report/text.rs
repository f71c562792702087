//! The table for a terminal.

use super::{ABOUT_BUDGETS, HEADINGS, Report};

impl Report<'_> {
    pub(crate) fn text(&self) -> String {
        let labelled =
            |lines: Vec<(&'static str, String)>| lines.into_iter().map(|(label, text)| format!("{label:<13} {text}"));
        let mut rows = self.rows();
        rows.insert(0, HEADINGS.map(String::from).into());
        let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
        let table = rows.iter().map(|row| {
            let cells = row.iter().enumerate().map(|(column, cell)| match (column, width(column)) {
                (0 | 7, width) => format!("{cell:<width$}"),
                (_, width) => format!("{cell:>width$}"),
            });
            cells.collect::<Vec<_>>().join("  ")
        });
        let paragraphs: [Vec<String>; 4] = [
            [self.title().into()].into_iter().chain(labelled(self.setting())).collect(),
            table.chain([ABOUT_BUDGETS.into()]).collect(),
            labelled(self.counts()).collect(),
            self.findings().into_iter().map(|(_, finding)| finding).collect(),
        ];
        // Remove control characters, so that text from a scenario or a node cannot send escape sequences to the
        // terminal.
        let clean = |line: &String| line.trim_end().replace(char::is_control, " ") + "\n";
        let paragraphs = paragraphs.iter().filter(|lines| !lines.is_empty());
        paragraphs.flat_map(|lines| ["\n".into()].into_iter().chain(lines.iter().map(clean))).collect()
    }
}
