//! Lists of any length, read and printed a page at a time.

use anyhow::Context;
use floorplane_client::encode;
use serde_json::{Value, json};

use super::Ctl;
use super::output::{Columns, note};

/// The largest page that the node returns.
const PAGE_ITEMS: u64 = 1_000;

#[derive(Debug, clap::Args)]
pub(super) struct Paging {
    /// Lists at most this many [default: all]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    limit: Option<u64>,
    /// Lists those whose ids come after this one
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    after: Option<String>,
}

impl Ctl {
    /// Prints all pages as one list in the API's format, without a newline. `next` is null unless `--limit` cut the
    /// list short.
    pub(super) fn print_json_list(&mut self, path: &str, paging: &Paging) -> anyhow::Result<()> {
        let mut opening = r#"{"items":["#;
        let mut comma = "";
        let next = self.read_pages(path, paging, |ctl, items| {
            ctl.out.json_part(std::mem::take(&mut opening))?;
            for item in items {
                ctl.out.json_part(&format!("{}{item}", std::mem::replace(&mut comma, ",")))?;
            }
            Ok(())
        })?;
        Ok(self.out.json_part(&format!(r#"],"next":{}}}"#, json!(next)))?)
    }

    /// Prints a list as a table. `rows` turns one page of items into rows of cells.
    pub(super) fn print_table(
        &mut self,
        path: &str,
        paging: &Paging,
        headings: &[&str],
        rows: impl Fn(&Self, &[Value]) -> anyhow::Result<Vec<Vec<String>>>,
    ) -> anyhow::Result<()> {
        let mut headings = Some(headings.iter().map(ToString::to_string).collect());
        let mut columns = Columns::default();
        let next = self.read_pages(path, paging, |ctl, items| {
            let mut rows = rows(ctl, items)?;
            // The headings wait for the first rows, which give the columns their widths.
            if let Some(headings) = headings.take_if(|_| !rows.is_empty()) {
                rows.insert(0, headings);
            }
            Ok(ctl.out.rows(&mut columns, &rows)?)
        })?;
        self.out.rows(&mut columns, headings.as_slice())?;
        if let Some(next) = next {
            note(&format!("There are more: go on with --after '{}'", next.replace('\'', r"'\''")));
        }
        Ok(())
    }

    /// Passes each page to `print`. Returns the cursor of the next page if `--limit` left items out.
    fn read_pages(
        &mut self,
        path: &str,
        paging: &Paging,
        mut print: impl FnMut(&mut Self, &[Value]) -> anyhow::Result<()>,
    ) -> anyhow::Result<Option<String>> {
        let mut after = paging.after.clone();
        let mut left = paging.limit.unwrap_or(u64::MAX);
        loop {
            let cursor = after.map(|id| format!("&after={}", encode(&id))).unwrap_or_default();
            let separator = if path.contains('?') { '&' } else { '?' };
            let page = self.get(&format!("{path}{separator}limit={}{cursor}", left.min(PAGE_ITEMS)))?;
            let items = page["items"].as_array().context("the target does not answer as a floorplane node does")?;
            print(self, items)?;
            self.out.flush()?;
            after = page["next"].as_str().map(String::from);
            left = left.saturating_sub(items.len() as u64);
            // A page of a search may be empty although more follow.
            if after.is_none() || left == 0 {
                return Ok(after);
            }
        }
    }
}
