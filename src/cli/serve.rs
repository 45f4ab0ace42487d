use std::net::SocketAddr;

use crate::config::Source;
use crate::problem::Result;

/// Run the HTTP gateway: get, put and delete for the routes that say `serve`, with a cache
#[derive(clap::Args)]
#[command(after_help = r#"Workers do the writing, so run some with the same file. Example:
  pgflush serve --config pgflush.toml
  curl -X PATCH localhost:8080/v1/profiles/7 -d '{"city": "Lima"}'"#)]
pub struct Serve {
    /// Where to serve, in place of gateway.listen [default: 127.0.0.1:8080]
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
    /// Where to serve /metrics, /healthz and /readyz, in place of metrics.listen
    #[arg(long, value_name = "IP:PORT")]
    metrics_listen: Option<SocketAddr>,
}

impl Serve {
    pub async fn run(self, source: &Source) -> Result<()> {
        let mut settings = source.settings()?;
        settings.metrics = self.metrics_listen.or(settings.metrics);
        if let (Ok(gateway), Some(listen)) = (&mut settings.gateway, self.listen) {
            gateway.listen = listen;
        }
        crate::gateway::run(settings, super::stop_signal()).await
    }
}
