kind: sites
