//! Makes a plugin from its step's `config`.

use serde::de::DeserializeOwned;

/// The error names the key at fault, since the user never sees this JSON.
pub fn parse<P: DeserializeOwned>(json: &str) -> Result<P, String> {
    let error = match serde_json::from_str(json) {
        Ok(plugin) => return Ok(plugin),
        Err(error) => error,
    };
    let message = error.to_string();
    if message.contains("expected unit struct") {
        return serde_json::from_str("null")
            .ok()
            .filter(|_| json == "{}")
            .ok_or_else(|| "this plugin takes no config; remove it".to_owned());
    }
    let message = message.rsplit_once(" at line ").map_or(&*message, |(message, _)| message);
    let key = json.get(..error.column()).and_then(|before| Some(before.rsplit_once("\":")?.0.rsplit_once('"')?.1));
    Err(match key.filter(|_| message.starts_with("invalid") || message.starts_with("unknown variant")) {
        Some(key) => format!("in `{key}`: {message}"),
        None => message.to_owned(),
    })
}
