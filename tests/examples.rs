//! The example pipelines and the cases that Spark's output fixes, through `weir test`.

use weir_tests::{Project, repo};

fn files(folder: &str, suffix: &str) -> Vec<String> {
    let paths = std::fs::read_dir(repo(folder)).unwrap().map(|entry| entry.unwrap().path().display().to_string());
    paths.filter(|path| path.ends_with(suffix)).collect()
}

fn pass(folder: &str) {
    let run = Project::new().weir(&["test"]).with(|command| command.arg(repo(folder))).finish().expect_code(0);
    let passed =
        run.stdout.split_once(" passed").and_then(|(before, _)| before.split_whitespace().last()?.parse().ok());
    assert!(passed >= Some(files(folder, ".test.yaml").len()), "too few tests ran");
}

#[test]
fn every_example_is_valid_and_passes_a_test_of_its_own() {
    let tests = files("configs", ".test.yaml");
    let examples: Vec<_> = files("configs", ".yaml").into_iter().filter(|path| !tests.contains(path)).collect();
    assert!(examples.len() >= 4, "{examples:?}");
    for example in &examples {
        assert!(tests.contains(&example.replace(".yaml", ".test.yaml")), "{example} has no test beside it");
    }
    Project::new().weir(&["validate"]).with(|command| command.args(&examples)).finish().expect_code(0);
    pass("configs");
}

#[test]
fn every_spark_case_passes() {
    assert!(files("tests/spark-cases", ".test.yaml").len() >= 38);
    pass("tests/spark-cases");
}
