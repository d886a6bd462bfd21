NAME odd_names
OBJSENSE
    MAX
ROWS
 N  gain
 L  room
COLUMNS
    #x        gain      3         room      1
    =y        gain      2         room      1
    '=y       gain      1         room      1
    z[1,-2]   gain      1         room      1
    m         'MARKER'  'INTORG'
    k,@1      gain      1         room      1
    m         'MARKER'  'INTEND'
RHS
    rhs       room      100
BOUNDS
 UP bnd       #x        1.5
 UP bnd       =y        2.5
 UP bnd       '=y       3.5
 UP bnd       z[1,-2]   4.5
 UP bnd       k,@1      5
ENDATA
