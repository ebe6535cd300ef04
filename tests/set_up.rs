//! `scripts/setup` on a machine that has Rust and little else.

use std::os::unix::fs::{PermissionsExt, symlink};

use weir_tests::{Finished, Launch, Project, command, repo};

const MISSING: [&str; 7] = ["gcc", "g++", "pkg-config", "libssl-dev", "default-jdk-headless", "maven", "bible-kjv"];

/// Runs set-up with a path of only the basic tools and these scripts.
fn set_up(project: &Project, scripts: &[(&str, &str)]) -> Finished {
    let path = std::env::var_os("PATH").unwrap();
    std::fs::create_dir(project.path("bin")).unwrap();
    for tool in ["bash", "cargo", "cut", "dirname", "env", "head", "mkdir", "rustc", "sed", "sort", "tail"] {
        let found = std::env::split_paths(&path).map(|folder| folder.join(tool)).find(|path| path.exists());
        symlink(found.unwrap(), project.path("bin").join(tool)).unwrap();
    }
    for (name, body) in scripts {
        let script = project.write(&format!("bin/{name}"), format!("#!/bin/sh\n{body}\n"));
        std::fs::set_permissions(script, PermissionsExt::from_mode(0o755)).unwrap();
    }
    let mut setup = command(repo("scripts/setup"));
    setup.arg("test").env_remove("OPENSSL_DIR");
    Launch::new(setup).env("PATH", project.path("bin")).env("WEIR_CACHE", project.path("cache")).finish()
}

#[test]
fn without_apt_all_that_is_missing_is_named_at_once() {
    set_up(&Project::new(), &[]).expect_code(1).expect_log(&["your system's equivalent"]).expect_log(&MISSING);
}

#[test]
fn with_apt_it_says_what_it_installs_and_why_that_failed() {
    let apt = "case \"$*\" in *install*) echo \"no room for $*\"; exit 100;; esac";
    let run = set_up(&Project::new(), &[("apt-get", apt), ("id", "echo 0")]).expect_code(1);
    for start in ["installing with apt: ", "no room for "] {
        let named = run.stderr.split_once(start).unwrap().1.lines().next().unwrap();
        assert!(MISSING.iter().all(|package| named.contains(package)), "{named}");
    }
}
