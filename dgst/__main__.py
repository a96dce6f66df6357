from dgst.cli import main

raise SystemExit(main())
