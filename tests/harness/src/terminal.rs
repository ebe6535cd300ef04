//! A pseudo-terminal, for what a program does only when a person is there.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{FromRawFd, OwnedFd};
use std::process::Stdio;
use std::sync::Arc;

use parking_lot::Mutex;

pub struct Terminal {
    keyboard: File,
    device: OwnedFd,
    screen: Arc<Mutex<Vec<u8>>>,
}

impl Terminal {
    pub fn open() -> Self {
        let (mut master, mut slave, null) = (0, 0, std::ptr::null_mut::<u8>());
        let mut size = libc::winsize { ws_row: 40, ws_col: 200, ws_xpixel: 0, ws_ypixel: 0 };
        // SAFETY: the call fills in two new descriptors, which nothing else owns.
        let ends = unsafe {
            assert_eq!(libc::openpty(&mut master, &mut slave, null.cast(), null.cast(), &raw mut size), 0);
            [master, slave].map(|end| OwnedFd::from_raw_fd(end))
        };
        // Unlike the originals, copies are not inherited by other tests' processes.
        let [master, device] = ends.map(|end| end.try_clone().unwrap());
        let (mut output, screen) = (File::from(master.try_clone().unwrap()), Arc::new(Mutex::new(Vec::new())));
        let shown = screen.clone();
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(length @ 1..) = output.read(&mut buffer) {
                shown.lock().extend(&buffer[..length]);
            }
        });
        Self { keyboard: master.into(), device, screen }
    }

    /// For a process's standard input, output or error.
    pub fn device(&self) -> Stdio {
        self.device.try_clone().unwrap().into()
    }

    /// Waits until `text` has been shown, and returns all that has.
    #[track_caller]
    pub fn wait(&self, text: &str) -> String {
        let shown = || String::from_utf8_lossy(&self.screen.lock()).into_owned();
        crate::wait_for(&format!("`{text}` on the terminal"), || Some(shown()).filter(|shown| shown.contains(text)))
    }

    pub fn enter(&self, line: &str) {
        writeln!(&self.keyboard, "{line}").unwrap();
    }
}
