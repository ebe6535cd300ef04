//! A transform written against the interface alone, with the mistakes that the SDK would prevent.

wit_bindgen::generate!({ path: "weir-sdk/wit", world: "transform-plugin" });

use exports::weir::plugin::transform;
use weir::plugin::types::{Context, Description, Output, Parts, Records, RowError};

struct Raw;

impl transform::Guest for Raw {
    fn configure(config: String) -> Result<Description, String> {
        while std::hint::black_box(config.contains("loop")) {}
        Ok(Description { reads: Parts::VALUE, state: None, subtracts: false })
    }

    fn transform(_: Context, input: Records) -> Output {
        let mut output = Output {
            count: input.count,
            data: b"ok".to_vec(),
            keys: vec![],
            values: vec![2 << 32],
            headers: vec![],
            timestamps: vec![],
            parents: (0..input.count).collect(),
            errors: vec![],
        };
        for span in input.values.spans {
            match &input.values.data[span as u32 as usize..][..(span >> 32) as usize] {
                b"span" => output.values = vec![3 << 32],
                b"input span" => output.values = vec![1 << 60 | 2 << 30],
                b"parent" => output.parents[0] = input.count,
                b"count" => output.count += 1,
                b"headers" => output.headers = vec![2 << 32],
                b"error row" => output.errors = vec![RowError { row: input.count, message: String::new() }],
                _ => {}
            }
        }
        output
    }
}

export!(Raw);
