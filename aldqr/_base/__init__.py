"""What every part uses: linear algebra, options, warnings, progress, version differences."""
