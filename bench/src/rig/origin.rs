//! The origin: nginx serving three files, with TLS and without.

use std::fs;
use std::net::{Ipv6Addr, SocketAddr, TcpListener};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use super::server::{self, Server};
use super::{Cores, Pki, Placement};

/// A file that the origin serves.
#[derive(Clone, Copy)]
pub struct File {
    pub name: &'static str,
    pub length: usize,
}

impl File {
    pub const SMALL: Self = Self { name: "small", length: 1 << 10 };
    pub const LARGE: Self = Self { name: "large", length: 16 << 20 };
    pub const HUGE: Self = Self { name: "huge", length: 1 << 30 };
}

pub struct Origin {
    pub tls: SocketAddr,
    pub plain: SocketAddr,
    _nginx: Server,
}

impl Origin {
    pub fn version() -> Result<String> {
        let banner = server::banner(Command::new("nginx").arg("-v"))
            .context("no working nginx: install it (Debian: nginx-light) and put /usr/sbin on PATH")?;
        Ok(banner.trim_start_matches("nginx version: ").replace('/', " "))
    }

    pub(super) async fn start(folder: &Path, pki: &Pki, cores: &Cores) -> Result<Self> {
        write_files(&folder.join("www"))?;
        let [tls, plain] = server::free_addresses()?;
        let settings = folder.join("nginx.conf");
        fs::write(&settings, nginx_settings(tls, plain, pki))?;

        let mut command = Command::new("nginx");
        command.args(["-e", "stderr", "-p"]).arg(folder).arg("-c").arg(settings);
        let nginx = Server::start(command, plain, folder, cores, Placement::LoadCore).await?;
        Ok(Self { tls, plain, _nginx: nginx })
    }
}

fn write_files(root: &Path) -> Result<()> {
    fs::create_dir(root)?;
    for file in [File::SMALL, File::LARGE] {
        fs::write(root.join(file.name), vec![b'x'; file.length])?;
    }
    // Sparse: it takes no room on the disk.
    Ok(fs::File::create(root.join(File::HUGE.name))?.set_len(File::HUGE.length as u64)?)
}

fn nginx_settings(tls: SocketAddr, plain: SocketAddr, pki: &Pki) -> String {
    let Pki { origin_cert, origin_key, .. } = pki;
    // A proxy that tries ::1 first for `localhost` should not pay for a refusal.
    let tls_v6 = SocketAddr::from((Ipv6Addr::LOCALHOST, tls.port()));
    let listen_v6 = TcpListener::bind(tls_v6).map(|_| format!("listen {tls_v6} ssl backlog=4096;"));
    let listen_v6 = listen_v6.unwrap_or_default();
    format!(
        "\
# A single process in the foreground, so that one pid ends it.
daemon off;
master_process off;
pid nginx.pid;
error_log stderr;
events {{ worker_connections 4096; }}
http {{
    # The built-in paths are writable by root alone.
    client_body_temp_path spool;
    fastcgi_temp_path spool;
    proxy_temp_path spool;
    scgi_temp_path spool;
    uwsgi_temp_path spool;

    access_log off;
    default_type application/octet-stream;
    keepalive_requests 1000000000;
    keepalive_timeout 1h;
    open_file_cache max=16;
    sendfile on;
    server {{
        listen {plain} backlog=4096;
        listen {tls} ssl backlog=4096;
        {listen_v6}
        root www;
        ssl_certificate {origin_cert:?};
        ssl_certificate_key {origin_key:?};
        ssl_protocols TLSv1.2 TLSv1.3;
        # Every proxy decrypts the same cipher, whichever it prefers.
        ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256;
    }}
}}
"
    )
}
