site_name: packhal
site_dir: build/site
theme:
  name: material
  # The system's fonts, so that reading the manual asks no other host for anything.
  font: false
  features: [navigation.footer, navigation.sections, content.code.copy, search.highlight]
plugins: [search]
hooks: [scripts/site_links.py]
use_directory_urls: false
markdown_extensions:
  - toc: {permalink: true, toc_depth: 2}
  - pymdownx.highlight
  - pymdownx.superfences
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Start:
      - start-fakes.md
      - start-pi.md
      - start-lab.md
      - safety.md
      - recipes.md
      - troubleshooting.md
      - upgrading.md
  - Connect:
      - wiring.md
      - cells.md
      - raspberry-pi.md
      - ftdi.md
      - rig-file.md
      - bring-up.md
  - Run a pack:
      - protection.md
      - contactors.md
      - gauge.md
      - insulation.md
      - service.md
      - dashboard.md
      - mqtt.md
      - inverter.md
  - On the bench:
      - calibration.md
      - bench.md
      - tables.md
      - waveforms.md
  - Program:
      - testing.md
      - extending.md
      - tida00449.md
      - tida00449-uart.md
      - tipd201.md
      - tida03050.md
      - lmt01.md
  - Reference:
      - commands.md
      - rig-keys.md
      - faults.md
      - api.md
      - glossary.md
  - Evidence:
      - evidence.md
      - campaign.md
