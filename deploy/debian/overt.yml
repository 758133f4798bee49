# Every key is in /usr/share/doc/overt/docs/settings.md. After a change: systemctl reload overt

# ":18737" serves the network too. It takes a restart.
listen: 127.0.0.1:18737

# blocklist_urls: [https://adaway.org/hosts.txt]
# presets: [reddit]
# mitm: {domains: [www.reddit.com]}
