//! The WIT file is the whole contract: it holds for another language, and for files compiled long ago.

use weir_tests::{Launch, Project, command, repo};

use super::guests::{self, BUILD_PATIENCE};
use super::live::{assert_says, pipeline};

fn python_plugin() -> Vec<u8> {
    let inputs = ["tests/plugins/python/long_words.py", "plugin-sdk/wit/plugin.wit", "scripts/setup-componentize-py"];
    let [code, wit, setup] = inputs.map(|path| std::fs::read_to_string(repo(path)).unwrap());
    let file = guests::kept(&format!("{code}{wit}{setup}"));
    if !file.exists() {
        let run = |command| Launch::new(command).patience(BUILD_PATIENCE).finish().expect_code(0);
        let project = Project::new();
        project.write("long_words.py", code);
        project.write("wit/plugin.wit", wit);
        let mut build = command(run(command(repo(inputs[2]))).stdout.trim());
        build.args("-d wit -w transform-plugin componentize --stub-wasi long_words -o long_words.wasm".split(' '));
        build.current_dir(project.root());
        run(build);
        std::fs::copy(project.path("long_words.wasm"), file.with_extension("part")).unwrap();
        std::fs::rename(file.with_extension("part"), &file).unwrap();
    }
    std::fs::read(file).unwrap()
}

#[test]
fn a_plugin_in_python_runs_beside_ones_in_rust() {
    let project = Project::new();
    project.write("long_words.wasm", python_plugin());
    let run = |min_length: &str| {
        let words = "id: words, transform: long_words.wasm, on_error: skip, limits: {timeout: 1m}";
        let steps = format!("{{{words}, config: {{min_length: {min_length}}}}}, {{reduce: sum, running: changed}}");
        project.write("p.yaml", pipeline("", &steps));
        let input = b"a long day\n\n\xff long\nlong \xc3\xa9t\xc3\xa9 n\xc3\xa9\n";
        project.weir(&["run", "p.yaml"]).input(input).patience(BUILD_PATIENCE).finish()
    };
    let counted = run("3").expect_code(0).expect_log(&["offset 2", "can't decode byte 0xff", "words=4"]);
    let totals = counted.printed().into_iter().map(|record| (record.key.unwrap(), record.value.unwrap()));
    let totals = Vec::from_iter(std::collections::BTreeMap::from_iter(totals));
    assert_eq!(totals, [("day", "1"), ("long", "2"), ("été", "1")].map(|(word, sum)| (word.into(), sum.into())));
    run("many").expect_code(2).expect_log(&["p.yaml:6:", "`min_length` must be a whole number"]);
}

#[test]
fn plugins_compiled_for_the_first_release_still_run() {
    let folder = repo("tests/plugins/frozen");
    let tested = Project::new().weir(&["test", folder.to_str().unwrap()]).finish().expect_code(0);
    assert_says(&tested.stdout, &["1 passed, 0 failed"]);
}
