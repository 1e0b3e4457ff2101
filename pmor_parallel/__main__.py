from pmor_parallel.cli.main import main

raise SystemExit(main())
