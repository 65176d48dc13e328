# shellcheck shell=bash
printf '%s\n' user,serial,name,email 'alice,23456789,Alice Example,alice@example.com' 'bob,,Bob Example,' >staff.csv
printf '%s\n' user,Tag alice,23456789 >tags.csv
