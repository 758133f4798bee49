# Reddit serves its promoted posts from the same names as everything else.
- name: reddit-www
  domains: [www.reddit.com]
  remove_elements: [shreddit-ad-post, shreddit-comment-tree-ads, shreddit-comments-page-ad, ad-event-tracker]

- name: reddit-old
  domains: [old.reddit.com]
  remove_elements: [.promotedlink]

# The feed of the apps. Alone, the second test would also hold where there is no adPayload.
- name: reddit-feed
  domains: [gql-fed.reddit.com]
  remove_json: ["$..edges[?@.node.adPayload && @.node.adPayload != null]"]
