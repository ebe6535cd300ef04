//! Progress bars on a terminal, for restores and for runs with an end.

use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};

use crate::supervisor::Directory;
use crate::telemetry::status::Phase;
use crate::telemetry::terminal::{BARS, IN_JSON};

const STEPS: f64 = 1000.0;

/// Takes the bars away when dropped.
pub struct Bars(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

pub fn show(directory: Directory) -> Bars {
    if !std::io::stderr().is_terminal() || IN_JSON.load(Ordering::Relaxed) {
        return Bars(None);
    }
    let (stop, stopped) = mpsc::channel();
    let colours = if super::process::wants_colour() { ".cyan/blue" } else { "" };
    let style = ProgressStyle::with_template(&format!("{{prefix}} [{{bar:30{colours}}}] {{percent}}% {{msg}}"));
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ");
    let draw = move || {
        let (all, mut bars) = (BARS.get_or_init(MultiProgress::new), BTreeMap::new());
        while stopped.recv_timeout(Duration::from_millis(100)) == Err(RecvTimeoutError::Timeout) {
            for summary in directory.all().iter().map(|handle| handle.monitor.status().summary.clone()) {
                let Some(progress) =
                    summary.progress.filter(|_| !matches!(summary.phase, Phase::Stopped | Phase::Failed))
                else {
                    bars.remove(&summary.name);
                    continue;
                };
                let new = || {
                    all.add(
                        ProgressBar::new(STEPS as u64)
                            .with_style(style.clone())
                            .with_prefix(summary.name.clone())
                            .with_finish(ProgressFinish::AndClear),
                    )
                };
                let bar = bars.entry(summary.name.clone()).or_insert_with(new);
                bar.set_position((progress * STEPS) as u64);
                bar.set_message(if summary.phase == Phase::Restoring {
                    "restoring state".to_owned()
                } else {
                    format!("{} records", summary.records)
                });
            }
        }
    };
    Bars(std::thread::Builder::new().name("weir-progress".to_owned()).spawn(draw).ok().map(|drawing| (stop, drawing)))
}

impl Drop for Bars {
    fn drop(&mut self) {
        if let Some((stop, drawing)) = self.0.take() {
            drop(stop);
            drop(drawing.join());
        }
    }
}
