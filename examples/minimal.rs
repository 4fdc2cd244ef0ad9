//! The smallest host: an agent with the settings in the file that its argument names.

use std::error::Error;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args().nth(1).ok_or("usage: minimal SETTINGS_FILE")?;
    let agent = ippmd::Agent::builder(&std::fs::read_to_string(path)?)?.start().await?;
    let failure = agent.failure().await;
    agent.stop().await;
    Err(failure.into())
}
