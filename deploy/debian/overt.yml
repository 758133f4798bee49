# Every key is in /usr/share/doc/overt/docs/settings.md. After a change: systemctl reload overt

# For commands that you run with -c, as the user overt. The service has it as a flag.
data_dir: /var/lib/overt

# ":18737" serves the network too. It takes a restart.
listen: 127.0.0.1:18737

# blocklist_urls: [https://adaway.org/hosts.txt]
# presets: [reddit]
# mitm: {domains: [www.reddit.com]}
