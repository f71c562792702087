//! Lists of any length, read and printed a page at a time.

use anyhow::Context;
use floorplane_client::encode;
use serde_json::{Value, json};

use super::Ctl;
use super::output::{Columns, note};

/// The longest that the node gives.
const PAGE_ITEMS: u64 = 1_000;

#[derive(Debug, clap::Args)]
pub(super) struct Paging {
    /// Lists no more than so many [default: all]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    limit: Option<u64>,
    /// Lists those whose ids come after this one
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    after: Option<String>,
}

impl Ctl {
    /// As one list of the API's, whose `next` is null unless `--limit` has cut it short. It ends no line.
    pub(super) fn print_json_list(&mut self, path: &str, paging: &Paging) -> anyhow::Result<()> {
        let (mut opening, mut comma) = (r#"{"items":["#, "");
        let next = self.read_pages(path, paging, |ctl, items| {
            ctl.out.json_part(std::mem::take(&mut opening))?;
            for item in items {
                ctl.out.json_part(&format!("{}{item}", std::mem::replace(&mut comma, ",")))?;
            }
            Ok(())
        })?;
        Ok(self.out.json_part(&format!(r#"],"next":{}}}"#, json!(next)))?)
    }

    /// `rows` makes the cells of one page.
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
            let rows: Vec<_> = headings.take().into_iter().chain(rows(ctl, items)?).collect();
            Ok(ctl.out.rows(&mut columns, &rows)?)
        })?;
        if let Some(next) = next {
            note(&format!("There are more: go on with --after '{}'", next.replace('\'', r"'\''")));
        }
        Ok(())
    }

    /// Returns where to go on, if the limit has left some out.
    fn read_pages(
        &mut self,
        path: &str,
        paging: &Paging,
        mut print: impl FnMut(&mut Self, &[Value]) -> anyhow::Result<()>,
    ) -> anyhow::Result<Option<String>> {
        let (mut after, mut left) = (paging.after.clone(), paging.limit.unwrap_or(u64::MAX));
        loop {
            let cursor = after.map(|id| format!("&after={}", encode(&id))).unwrap_or_default();
            let page = self.get(&format!("{path}?limit={}{cursor}", left.min(PAGE_ITEMS)))?;
            let items = page["items"].as_array().context("the target does not answer as a floorplane node does")?;
            print(self, items)?;
            self.out.flush()?;
            (after, left) = (page["next"].as_str().map(String::from), left.saturating_sub(items.len() as u64));
            if after.is_none() || left == 0 || items.is_empty() {
                return Ok(after);
            }
        }
    }
}
