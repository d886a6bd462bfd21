NAME model
OBJSENSE
    MAX
ROWS
 N  obj
 G  few
 L  few_2
COLUMNS
    MARKER    'MARKER'                 'INTORG'
    a         obj       4.00000002
    a         few       1.0
    a         few_2     1.0
    MARKER    'MARKER'                 'INTEND'
    MARKER    'MARKER'                 'INTORG'
    b(1,2)    obj       5.00000002
    b(1,2)    few       1.0
    b(1,2)    few_2     1.0
    MARKER    'MARKER'                 'INTEND'
    MARKER    'MARKER'                 'INTORG'
    _e1       obj       5.00000002
    _e1       few       1.0
    _e1       few_2     1.0
    MARKER    'MARKER'                 'INTEND'
RHS
    RHS       few       1.0
    RHS       few_2     2.0
    RHS       obj       -7.0
BOUNDS
 LO BND       a         0.0
 UP BND       a         1.0
 LO BND       b(1,2)    0.0
 UP BND       b(1,2)    1.0
 LO BND       _e1       0.0
 UP BND       _e1       1.0
QUADOBJ
    a         a         -4.00000004
    a         b(1,2)    -2.0
    a         _e1       -2.0
    b(1,2)    b(1,2)    -4.00000004
    b(1,2)    _e1       -4.0
    _e1       _e1       -4.00000004
ENDATA
