<?xml version="1.0"?>
<banffProcessor>
<edits><editid>parts</editid><leftside>A + B</leftside><operator>=</operator><rightside>TOTAL</rightside></edits>
<edits><editid>small</editid><leftside>A</leftside><operator>&lt;=</operator><rightside>2*B</rightside></edits>
</banffProcessor>
