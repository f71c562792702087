//! Prints Markdown tables that can be pasted into the documentation, and are readable in a terminal too.

/// The first column is aligned to the left, and the others to the right.
pub(crate) fn print<const N: usize>(title: &str, headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
    let mut rows: Vec<_> = [headings.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).fold(3, usize::max));
    rows.insert(1, std::array::from_fn(|column| "-".repeat(widths[column] - 1) + if column == 0 { "-" } else { ":" }));
    println!("\n{title}\n");
    for row in rows {
        let cells = row.iter().zip(widths).enumerate().map(|(column, (cell, width))| match column {
            0 => format!("{cell:<width$}"),
            _ => format!("{cell:>width$}"),
        });
        println!("| {} |", cells.collect::<Vec<_>>().join(" | "));
    }
}
